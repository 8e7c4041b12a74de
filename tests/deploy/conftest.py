import os
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import daskmra
from tests.deploy.support import Processes, substituted


@pytest.fixture(scope="module", autouse=True)
def _activated_environment():
    """Let the scripts find this environment's `dask`, `daskmra` and `python3`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        yield


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as processes:
        yield processes


class Data:
    """A folder with `observations.zarr` in it, and NumPy's answer for that store."""

    def __init__(self, folder):
        self.folder, self.store = folder, folder / "observations.zarr"
        self.rows = np.random.default_rng(0).normal(size=(200, 64))
        xr.Dataset({"observations": (("observation", "x"), self.rows)}).to_zarr(
            self.store, encoding={"observations": {"chunks": (50, 64)}}, consolidated=False
        )

    def check(self, path):
        result = daskmra.load(path)
        assert result["n_observations"] == len(self.rows)
        expected = (abs(np.fft.rfft(self.rows)) ** 2).mean(axis=0)
        np.testing.assert_allclose(result["mean_power"], expected, rtol=1e-6)


@pytest.fixture
def data(tmp_path):
    return Data(tmp_path / "data")


@pytest.fixture
def run_client(cli, data):
    """Run a container's daskmra command on a scheduler, with `data` in place of /data."""

    def run(command, address):
        program, *arguments = substituted(command, {"/data/": f"{data.folder}/"})
        assert program == "daskmra"
        # Of two values for one flag, the last counts.
        cli(*arguments, f"--scheduler={address}", "--method=paper", "--eta=0.1", "--noise-std=0.5")
        data.check(data.folder / "estimate.nc")

    return run
