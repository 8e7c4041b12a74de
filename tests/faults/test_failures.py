"""A task that fails ends the run early, and leaves nothing running."""

import threading
import time
from functools import partial

import dask
import pytest
from distributed import Client, LocalCluster

import daskmra
from daskmra import DaskmraError
from daskmra.rows import as_dask
from tests.reduction.truth import RecordedRows, assert_summarizes, noise

N_BLOCKS, FAULT = 120, 60
ROWS = noise(10 * N_BLOCKS, 8)


def failing_rows(log, *, once):
    """Rows with a fault at FAULT. Those well past it are slow, so reading them all would show."""

    def on_read(start):
        is_first = not (log / str(start)).exists()
        (log / str(start)).touch()
        if start == FAULT and (is_first or not once):
            raise DaskmraError("The store is down.")
        if start > 2 * FAULT:
            time.sleep(0.4)

    log.mkdir()
    return as_dask(RecordedRows(ROWS, on_read=on_read))


@pytest.fixture(params=["threads", "cluster", "wide cluster"])
def scheduler(request):
    if request.param == "wide cluster":
        local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        wide = LocalCluster(n_workers=1, threads_per_worker=9, processes=False, **local)
        with wide, Client(wide):
            yield
    elif request.param == "cluster":
        yield request.getfixturevalue("client")
    else:
        count = 1 if request.param == "processes" else 2
        with dask.config.set(scheduler=request.param, num_workers=count):
            yield


def assert_ends_early(call, log):
    with pytest.raises(DaskmraError, match="The store is down"):
        call()
    assert max(int(read.name) for read in log.iterdir()) < 0.75 * len(ROWS)


@pytest.mark.parametrize("scheduler", ["threads", "processes", "cluster"], indirect=True)
def test_the_checkpoint_keeps_the_rows_before_a_fault(scheduler, tmp_path):
    summarize = partial(daskmra.summarize, keep_outliers=True, checkpoint=tmp_path)
    rows = failing_rows(tmp_path / "log", once=True)
    assert_ends_early(partial(summarize, rows), tmp_path / "log")
    mended = RecordedRows(ROWS)
    with dask.config.set(scheduler="sync"):
        assert_summarizes(summarize(as_dask(mended)), ROWS)
    # Up to four finished blocks are read back, to see that the data are the same.
    assert sum(start < FAULT for start, _ in mended.reads) <= 4


def test_a_derived_array_is_read_by_its_rows_up_to_a_fault(scheduler, tmp_path):
    rows = failing_rows(tmp_path / "log", once=False) + 0
    assert_ends_early(partial(daskmra.summarize, rows, keep_outliers=True), tmp_path / "log")


def test_a_copy_ends_at_a_fault(client, tmp_path, monkeypatch):
    monkeypatch.setattr("daskmra.zarr_store.writer.BLOCK_BYTES", 1)
    rows, store = failing_rows(tmp_path / "log", once=False), tmp_path / "rows.zarr"
    assert_ends_early(partial(daskmra.convert, rows, store, chunk_rows=10), tmp_path / "log")
    assert not store.exists()


@pytest.mark.parametrize("error", [DaskmraError, ZeroDivisionError])
def test_no_thread_is_still_reading_after_a_failure(error):
    reading, ended = threading.Event(), threading.Event()

    def on_read(start):
        if start == 0:
            reading.wait(60)
            raise error
        reading.set()
        time.sleep(0.2)
        ended.set()

    rows = as_dask(RecordedRows(ROWS[:20], on_read=on_read))
    with dask.config.set(num_workers=2), pytest.raises(error):
        daskmra.summarize(rows, keep_outliers=True)
    assert ended.is_set()
