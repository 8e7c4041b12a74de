"""One single-threaded worker process beside two, and what a task costs apart from its work."""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
from distributed import Client
from numpy.typing import NDArray

import daskmra
from benchmarks.scale import common
from daskmra.execution import RowTask, run_tasks
from daskmra.reduction.cleaning import Cleaning
from daskmra.reduction.graph import row_tasks
from daskmra.reduction.kernel import Kernel
from daskmra.reduction.parts import Part, merge_parts, witness_of
from daskmra.rows import RowReader, as_dask

N_IDLE_TASKS = 2000


class BillionRows(RowReader):
    shape, dtype = (10**9, common.N_SAMPLES), np.dtype(np.float32)
    chunk_rows, identity = common.CHUNK_ROWS, "zeros"

    def read(self, start: int, stop: int) -> NDArray[Any]:
        return np.zeros((stop - start, common.N_SAMPLES), self.dtype)


def summarize_on(client: Client, path: Path) -> None:
    with dask.config.set(scheduler=client):
        daskmra.summarize(path)


def one_row(index: int) -> Part:
    row = np.ones((1, common.N_SAMPLES), np.float32)
    return Part(Kernel(common.N_SAMPLES, Cleaning()).moments(row, index), (witness_of(row, index),))


def task_cost(client: Client) -> float:
    """Return the CPU seconds that a task costs this process: the client and the scheduler."""
    tasks = [RowTask(i, i + 1, dask.delayed(one_row)(i)) for i in range(N_IDLE_TASKS)]
    began = time.process_time()
    with dask.config.set(scheduler=client):
        run_tasks(tasks, merge_parts, lambda rows: None)
    return (time.process_time() - began) / N_IDLE_TASKS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the stores are kept")
    parser.add_argument("--gib", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    path = common.store(arguments.folder.resolve(), arguments.gib)

    began = time.perf_counter()
    tasks = row_tasks(as_dask(BillionRows()), [(0, 10**9)], Cleaning())
    print(f"10^9 rows: {len(tasks):,} tasks, planned in {time.perf_counter() - began:.2f} s")
    del tasks

    with (
        common.local_cluster(1) as one,
        common.local_cluster(2) as two,
        Client(one, set_as_default=False) as on_one,
        Client(two, set_as_default=False) as on_two,
    ):
        cases = {
            "one": partial(summarize_on, on_one, path),
            "two": partial(summarize_on, on_two, path),
        }
        seconds = common.best_seconds(cases, arguments.rounds)
        print(f"{arguments.gib} GiB: one worker {seconds['one']:.2f} s, two {seconds['two']:.2f} s")
        print(f"two are {seconds['one'] / seconds['two']:.2f} times as fast as one")
        print(f"client and scheduler: {task_cost(on_two) * 1e3:.2f} ms of CPU a task")


if __name__ == "__main__":
    main()
