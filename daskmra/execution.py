"""Run per-block tasks on the current Dask scheduler and combine their results in a tree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed
from distributed import Client, as_completed

from daskmra.progress import Advance

FAN_IN = 8


@dataclass(frozen=True)
class RowTask:
    """Lazy work on rows `start` to `stop`."""

    start: int
    stop: int
    result: Delayed


def current_client() -> Client | None:
    """Return the client that Dask would compute on, or None for a local scheduler."""
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if isinstance(client, Client) else None


def run_tasks(
    tasks: Sequence[RowTask], combine: Callable[[list[Any]], Any], advance: Advance
) -> Any:
    """Compute `combine` over all results, calling `advance` with the rows of finished tasks."""
    level = [task.result for task in tasks]
    while len(level) > 1:
        level = [dask.delayed(combine)(level[i : i + FAN_IN]) for i in range(0, len(level), FAN_IN)]
    root = level[0]

    rows = {task.result.key: task.stop - task.start for task in tasks}
    client = current_client()
    if client is None:
        with Callback(posttask=lambda key, *_: advance(rows.get(key, 0))):
            return root.compute()
    total, *leaves = client.compute([root, *(task.result for task in tasks)])
    finished = as_completed(leaves)
    del leaves
    for leaf in finished:
        if leaf.status == "error":
            leaf.result()
        advance(rows.get(leaf.key, 0))
    return total.result()
