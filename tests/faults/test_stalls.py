"""A run that cannot go on says so, and one that can is not kept waiting."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, Event
from distributed.system import MEMORY_LIMIT

import daskmra
from daskmra import DaskmraError
from daskmra.cli.cluster import local_cluster
from daskmra.execution import RowTask, in_one_layer, run_tasks
from tests.faults.conftest import wait_until
from tests.reduction.truth import assert_summarizes, noise

ROWS = 0.1 * noise(40, 32) + np.exp(-(np.linspace(-6, 6, 32) ** 2))
# Only stops a hang.
PATIENCE = 120


def run(*calls, **options):
    tasks = [RowTask(i, i + 1, one) for i, one in enumerate(in_one_layer("call", calls))]
    return run_tasks(tasks, sum, lambda _: None, **options)


@pytest.fixture
def in_background():
    """A call that hangs then fails its test, and is ended when the client closes."""
    pool = ThreadPoolExecutor(8)
    yield pool.submit
    pool.shutdown(wait=False)


def test_every_function_names_a_worker_that_has_paused(
    empty_cluster, start_worker, in_background, tmp_path
):
    with dask.config.set(scheduler="sync"):
        waveform = daskmra.recover_signal(ROWS, eta=0.0)
    start_worker("--memory-limit", "32MiB")
    empty_cluster.wait_for_workers(1)
    labelled = xr.DataArray(ROWS, {"delay": ("row", ROWS[:, 0])}, ("row", "x")).chunk()
    windows = daskmra.cut(noise(900), [100, 500], before=10, after=20)
    calls = [
        partial(daskmra.summarize, ROWS),
        partial(daskmra.recover_signal, ROWS),
        partial(daskmra.find_events, noise(5000), duration=20),
        partial(daskmra.convert, windows, tmp_path / "windows.zarr"),
        partial(daskmra.convert, labelled, tmp_path / "labelled.zarr"),
        partial(daskmra.save, daskmra.align(ROWS, waveform), tmp_path / "alignment.nc"),
        partial(daskmra.save, waveform.chunk(), tmp_path / "waveform.nc"),
    ]
    message = r"Worker tcp.* has paused for want of memory .* limit of 32\.00 MiB.*--memory-limit"
    for outcome in [in_background(call, timeout=0.5) for call in calls]:
        with pytest.raises(DaskmraError, match=message):
            outcome.result(PATIENCE)


def test_a_paused_worker_may_finish_its_task_but_not_hold_up_the_next(client, in_background):
    def set_limit(n_bytes, dask_worker):
        dask_worker.memory_manager.memory_limit = n_bytes

    def hold():
        return Event("go on").wait(PATIENCE)

    def seen():
        return client.scheduler_info()["workers"][worker]

    worker = min(client.nthreads())
    usual = seen()["memory_limit"]
    with dask.annotate(workers=[worker]):
        first = dask.delayed(hold)(dask_key_name="task-2")
        second = dask.delayed(int)(first, dask_key_name="task-1")
    tasks = [RowTask(0, 1, first), RowTask(1, 2, second)]
    done = []
    outcome = in_background(run_tasks, tasks, sum, done.append, timeout=0.5)
    try:
        wait_until(lambda: seen()["metrics"]["task_counts"].get("executing"))
        client.run(set_limit, 2**20, workers=[worker])
        wait_until(lambda: seen()["status"] == "paused")
        time.sleep(1.5)
        assert not outcome.done()
        Event("go on").set()
        with pytest.raises(DaskmraError, match=f"^Worker {worker} has paused"):
            outcome.result(PATIENCE)
        assert done == [1]
    finally:
        Event("go on").set()
        client.run(set_limit, usual, workers=[worker])
        wait_until(lambda: seen()["status"] == "running")


def test_one_local_worker_has_all_the_memory():
    with local_cluster(1) as cluster, Client(cluster) as client:
        [worker] = client.scheduler_info()["workers"].values()
        assert worker["memory_limit"] == MEMORY_LIMIT


def test_calls_run_inside_tasks_that_take_every_thread(client, tmp_path):
    def summarize_a_copy(rows, path):
        daskmra.convert(rows, path)
        return daskmra.summarize(path)

    sets = [noise(40, 16, seed=seed) for seed in range(4)]
    summaries = client.map(summarize_a_copy, sets, [tmp_path / f"{i}.zarr" for i in range(4)])
    for summary, rows in zip(summaries, sets, strict=True):
        assert_summarizes(summary.result(PATIENCE), rows)


def test_a_short_pass_does_not_wait_for_the_next_poll(client, in_background, monkeypatch):
    monkeypatch.setattr("daskmra.execution.cluster.POLL_SECONDS", 2 * PATIENCE)
    assert in_background(run, *[(abs, -i) for i in range(9)]).result(PATIENCE) == 36


def test_the_passes_of_one_run_check_each_worker_once(client, tmp_path, monkeypatch):
    def check(name):
        with (tmp_path / name).open("a") as log:
            log.write("x")

    monkeypatch.setattr("daskmra.execution.workers._SECONDS_BETWEEN_PASSES", PATIENCE)
    first, second = partial(check, "first"), partial(check, "second")
    for check_access in (first, first, first, second):
        run((abs, 1), check_access=check_access)
    assert (tmp_path / "first").read_text() == (tmp_path / "second").read_text() == "xx"
