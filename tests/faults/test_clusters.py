"""A cluster that is absent or unfit is named in a sentence, before any data is read."""

import re
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr
from distributed import LocalCluster

import daskmra
from daskmra import DaskmraError
from tests.faults.conftest import PILOT_CHUNKS, wait_until
from tests.reduction.truth import assert_summarizes, noise


@pytest.fixture
def summarize_on(cli, store, tmp_path):
    def fail(address):
        flags = ["-o", tmp_path / "summary.nc", "--scheduler", address, "--timeout", 0.5]
        return cli("summarize", store[0], *flags, status=1).stderr

    return fail


@pytest.mark.parametrize("is_listening", [False, True], ids=["refusing", "silent"])
def test_an_unreachable_scheduler(summarize_on, is_listening):
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if is_listening:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        assert f"Cannot reach a scheduler at {address} within 0.5 s" in summarize_on(address)


def test_an_address_of_an_unknown_kind(summarize_on):
    assert "Give it as tcp://HOST:PORT" in summarize_on("pigeon://127.0.0.1")


def test_a_cluster_with_no_workers(empty_cluster):
    with pytest.raises(DaskmraError, match=r"had no workers for 0\.3 s"):
        daskmra.summarize(noise(5, 8), timeout=0.3)


def test_a_cluster_that_scales_from_nothing_is_woken():
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, processes=False, **local) as cluster, cluster.get_client():
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=10**6)
        assert_summarizes(daskmra.summarize(noise(5, 8)), noise(5, 8))


def test_a_scheduler_killed_in_mid_pass(served, start, cli, tmp_path):
    file = tmp_path / "scheduler.json"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    local += ("--scheduler-file", file)
    scheduler = start("-m", "distributed.cli.dask_scheduler", "--port", 0, *local)
    start("-m", "distributed.cli.dask_worker", "--no-nanny", "--local-directory", tmp_path, *local)
    wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
    address = re.search(r"tcp://[\d.:]+", file.read_text())[0]

    def kill_when_busy():
        wait_until(lambda: served.held)
        scheduler.kill()

    served.reset(hold_after=len(PILOT_CHUNKS) + 1)
    with ThreadPoolExecutor() as pool:
        pool.submit(kill_when_busy)
        flags = ["-o", tmp_path / "summary.nc", "--scheduler", address, "--no-progress"]
        message = cli("summarize", served.url, *flags, status=1).stderr
    assert re.fullmatch(
        f"Error: (Lost the|The) scheduler at {address} .* keeps what was done.\n", message
    )


def test_workers_that_lack_the_package_or_have_another_version_are_named(
    served, empty_cluster, start_worker, tmp_path
):
    stand_ins = {
        "lacking": "raise ModuleNotFoundError(\"No module named 'daskmra'\")",
        "older": "__version__ = '0.0.1'",
    }
    for name, source in stand_ins.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "daskmra.py").write_text(source)
        start_worker("--name", name, cwd=tmp_path / name)
    empty_cluster.wait_for_workers(2)
    address = {w["name"]: a for a, w in empty_cluster.scheduler_info()["workers"].items()}
    with pytest.raises(DaskmraError) as refusal:
        daskmra.summarize(served.url)
    assert f"Worker {address['lacking']} cannot import daskmra" in str(refusal.value)
    assert f"Worker {address['older']} has daskmra 0.0.1. Install" in str(refusal.value)
    assert not served.asked


def test_a_worker_with_another_major_version_of_zarr_is_named(client, store):
    def claim(version):
        import zarr

        zarr.__version__ = version

    worker = min(client.nthreads())
    client.run(claim, "2.18.0", workers=[worker])
    try:
        with pytest.raises(DaskmraError, match=f"^Worker {worker} has zarr 2.18.0, and the client"):
            daskmra.summarize(store[0])
    finally:
        client.run(claim, zarr.__version__, workers=[worker])


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_workers_that_cannot_see_the_store_are_named_with_the_path(client, tmp_path, monkeypatch):
    zarr.create_array(tmp_path / "rows.zarr", data=np.ones((5, 8)))
    monkeypatch.chdir(tmp_path)
    assert daskmra.summarize("rows.zarr")["mean_power"][0] == 64
    # Like a path on one host's own disk, this one leads to the store in this process only.
    path = "/proc/self/cwd/rows.zarr"
    with pytest.raises(DaskmraError, match=f"cannot read the data.*{path}") as refusal:
        daskmra.summarize(path, allow_missing_chunks=True)
    assert all(worker in str(refusal.value) for worker in client.nthreads())
