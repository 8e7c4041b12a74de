"""Running tasks on a distributed cluster.

Results are fetched as they appear and the tree is finished in the client. Left on the cluster, a
result would be lost with its worker, and all the rows beneath it read again.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

from distributed import Client, Future, KilledWorker, wait

from daskmra.execution.tasks import (
    FAN_IN,
    ArrivingTree,
    Collect,
    Combine,
    RowTask,
    graph_of,
    join_level,
)
from daskmra.execution.workers import POLL_SECONDS, ClusterError, Workers


def run_on_cluster(
    workers: Workers, tasks: Sequence[RowTask], combine: Combine, finished: Collect
) -> Any:
    workers.wait_for_one()
    if workers.n_threads > FAN_IN:
        tasks = _joined_in_groups(tasks, combine)
    tree = ArrivingTree(len(tasks), combine)
    pending: dict[int, Future] = dict(enumerate(_submit(workers.client, tasks)))
    try:
        while pending:
            _pause(workers, next((f for f in reversed(pending.values()) if not f.done()), None))
            done = {index: future for index, future in pending.items() if future.done()}
            workers.check_newcomers()
            for index, result in _fetch(workers, done).items():
                pending.pop(index).release()
                finished(tasks[index].start, tasks[index].stop, result)
                tree.add(index, result)
            for index, future in done.items():
                if index in pending:
                    _raise_if_failed(workers, tasks[index], future)
    finally:
        # A traceback keeps these alive, and with them the work.
        for future in pending.values():
            future.release()
    return tree.root


def _submit(client: Client, tasks: Sequence[RowTask]) -> list[Future]:
    """Submit one graph. Client.compute would work through a shared graph once for each task."""
    results = [task.result for task in tasks]
    return client.get(graph_of(results), [result.key for result in results], sync=False)


def _joined_in_groups(tasks: Sequence[RowTask], combine: Combine) -> Sequence[RowTask]:
    """Move the tree's first level onto a cluster wide enough to run a group at once."""
    if any(one.stop != following.start for one, following in pairwise(tasks)):
        return tasks
    groups = [tasks[i : i + FAN_IN] for i in range(0, len(tasks), FAN_IN)]
    joined = join_level([task.result for task in tasks], combine)
    return [RowTask(g[0].start, g[-1].stop, j) for g, j in zip(groups, joined, strict=True)]


def _pause(workers: Workers, last: Future | None) -> None:
    """Let results gather for a moment, unless the last one comes sooner."""
    if last is not None:
        # Failures are dealt with by the caller, which looks at every future.
        with suppress(Exception):
            wait(last, timeout=POLL_SECONDS)


def _fetch(workers: Workers, done: dict[int, Future]) -> dict[int, Any]:
    ready = {index: future for index, future in done.items() if future.status == "finished"}
    if not ready:
        return {}
    try:
        return workers.ask(lambda: workers.client.gather(ready))
    except TimeoutError:
        # The worker that held one has died, and perhaps none has taken its place.
        workers.check_newcomers(absent_for=workers.timeout)
    except Exception:
        workers.check_newcomers()
        # One that was lost and has since failed is reported by the caller.
        if all(future.status == "finished" for future in ready.values()):
            raise
    return {}


def _raise_if_failed(workers: Workers, task: RowTask, future: Future) -> None:
    if future.status == "cancelled":
        workers.check_newcomers()
        raise ClusterError(
            f"The scheduler at {workers.address} dropped the work, as it does when it is "
            "restarted or loses its connection. Run again; a checkpoint keeps what was done."
        )
    if future.status != "error":
        return
    try:
        future.result()
    except KilledWorker as error:
        raise ClusterError(
            f"Workers kept dying on rows {task.start:,} to {task.stop:,}, last of all "
            f"{error.last_worker.address}. See its log: most often a chunk does not fit in a "
            "worker's memory, or the worker lacks daskmra."
        ) from None
