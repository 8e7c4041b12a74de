"""Real processes are killed in mid-pass; the answer stands, and finished work is not redone."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import xarray as xr

import daskmra
from daskmra import DaskmraError
from tests.faults.conftest import N_CHUNKS, PILOT_CHUNKS, chunks_saved, wait_until

SPOT_CHECKS = 4


def assert_only_the_rest_is_read(served, saved):
    assert len(served.asked) == len(set(served.asked))
    assert set(served.asked) | saved == set(range(N_CHUNKS))
    assert len(saved & set(served.asked)) <= SPOT_CHECKS < len(saved)


@pytest.fixture
def command(served, tmp_path):
    output = tmp_path / "summary.nc"
    return ["summarize", served.url, "-o", output, "--checkpoint", tmp_path / "checkpoint"]


def test_after_ctrl_c_the_command_goes_on_with_threads(served, start, command, cli, tmp_path):
    served.reset(hold_after=len(PILOT_CHUNKS) + 7)
    process = start("-m", "daskmra", *command, "--workers", 2)
    wait_until(lambda: len(chunks_saved(tmp_path / "checkpoint")) == 7 and served.held == 2)

    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    sockets = [socket for member in family for socket in member.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}

    os.killpg(process.pid, signal.SIGINT)
    served.release()
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode != 0
    assert not (tmp_path / "summary.nc").exists()
    saved = chunks_saved(tmp_path / "checkpoint")
    served.reset()
    assert "Going on from a checkpoint of 28,672 rows" in cli(*command).stderr
    served.check(daskmra.load(tmp_path / "summary.nc"))
    assert_only_the_rest_is_read(served, saved)


@pytest.mark.slow
def test_after_kill_9_the_pass_goes_on_on_a_cluster(served, start, command, client, tmp_path):
    served.reset(hold_after=len(PILOT_CHUNKS) + 7)
    process = start("-m", "daskmra", *command, DASK_NUM_WORKERS="1")
    wait_until(lambda: len(chunks_saved(tmp_path / "checkpoint")) == 7 and served.held == 1)
    process.kill()
    process.wait()
    served.release()

    saved = chunks_saved(tmp_path / "checkpoint")
    served.asked.clear()
    served.check(daskmra.summarize(served.url, checkpoint=tmp_path / "checkpoint"))
    assert_only_the_rest_is_read(served, saved)


def test_a_killed_worker_changes_nothing_and_losing_all_ends_the_run(
    served, empty_cluster, start_worker, tmp_path
):
    first, second = start_worker(), start_worker()
    empty_cluster.wait_for_workers(2)
    undisturbed = daskmra.summarize(served.url)
    served.check(undisturbed)
    assert sorted(served.asked) == sorted([*PILOT_CHUNKS, *range(N_CHUNKS)])

    def kill_in_mid_pass(worker, n_held, folder, **options):
        served.reset(hold_after=len(PILOT_CHUNKS) + 6)
        with ThreadPoolExecutor() as pool:
            try:
                result = pool.submit(daskmra.summarize, served.url, checkpoint=folder, **options)
                wait_until(lambda: len(chunks_saved(folder)) == 6 and served.held == n_held)
                worker.kill()
                worker.wait()
            finally:
                served.release()
        return result.result()

    xr.testing.assert_equal(kill_in_mid_pass(first, 2, tmp_path / "a"), undisturbed)
    assert len(served.asked) == len(PILOT_CHUNKS) + N_CHUNKS + 1

    with pytest.raises(DaskmraError, match=r"lost all its workers, and had none for 0\.5 s"):
        kill_in_mid_pass(second, 1, tmp_path / "b", timeout=0.5)
    assert len(chunks_saved(tmp_path / "b")) == 6


def test_two_live_runs_on_one_checkpoint_each_count_every_row_once(
    served, start, command, tmp_path
):
    folder = tmp_path / "checkpoint"
    served.reset(hold_after=len(PILOT_CHUNKS) + 5)
    process = start("-m", "daskmra", *command, DASK_NUM_WORKERS="1")
    wait_until(lambda: len(chunks_saved(folder)) == 5 and served.held == 1)

    # The second run overtakes the first, which then saves its own progress over the other's.
    process.send_signal(signal.SIGSTOP)
    served.release()
    served.check(daskmra.summarize(served.url, checkpoint=folder))
    process.send_signal(signal.SIGCONT)
    assert process.wait() == 0
    served.check(daskmra.load(tmp_path / "summary.nc"))
    served.check(daskmra.summarize(served.url, checkpoint=folder))
