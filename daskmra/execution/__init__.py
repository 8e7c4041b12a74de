"""Run tasks over ranges of rows on the current Dask scheduler, and combine them in a tree."""

from collections.abc import Callable, Sequence
from typing import Any

import dask
from distributed import Client

from daskmra.execution.blas import one_blas_thread
from daskmra.execution.cluster import run_on_cluster
from daskmra.execution.local import run_locally
from daskmra.execution.tasks import Collect, Combine, RowTask, in_one_layer
from daskmra.execution.workers import ClusterError, Workers
from daskmra.progress import Advance

__all__ = [
    "ClusterError",
    "Collect",
    "RowTask",
    "current_client",
    "in_one_layer",
    "one_blas_thread",
    "run_tasks",
]


def current_client() -> Client | None:
    """Return the client that Dask would compute on, or None for a local scheduler."""
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if isinstance(client, Client) else None


def run_tasks(
    tasks: Sequence[RowTask],
    combine: Combine,
    advance: Advance,
    *,
    timeout: float = 120.0,
    check_access: Callable[[], None] | None = None,
    collect: Collect | None = None,
) -> Any:
    """Compute `combine` over all results, in an order that no scheduler changes.

    A failure ends the work on later rows. Earlier rows are finished first, so that of several
    tasks that raise a DaskmraError, the one with the earliest rows is reported.

    Args:
        tasks: In the order of their rows.
        combine: Joins a list of results into one.
        advance: Is told the number of rows in each finished task.
        timeout: Seconds to wait for a cluster that has no workers that can work, or is silent.
        check_access: Runs on each of a cluster's workers before any result of theirs is used.
        collect: Is given the rows and the result of finished work, each row at most once.
    """

    def finished(start: int, stop: int, result: Any) -> None:
        advance(stop - start)
        if collect is not None:
            collect(start, stop, result)

    client = current_client()
    with one_blas_thread():
        if client is None:
            return run_locally(tasks, combine, finished)
        return run_on_cluster(Workers(client, timeout, check_access), tasks, combine, finished)
