import inspect
import subprocess
import sys

import numpy as np
import xarray as xr

import daskmra


def test_methods_are_the_functions(tmp_path):
    array = xr.DataArray(np.random.default_rng(0).normal(size=(9, 16)), dims=("trial", "time"))
    array = array.rename("y")
    expected = daskmra.estimate(array, dx=2, method="paper", eta=0.1)
    xr.testing.assert_identical(array.mra.estimate(dx=2, method="paper", eta=0.1), expected)
    result = array.to_dataset().mra.summarize(dx=2).mra.unbias(method="paper", eta=0.1)
    result.mra.save(tmp_path / "a.nc")
    xr.testing.assert_identical(daskmra.load(tmp_path / "a.nc"), expected)


def test_options_are_spelled_out():
    parameters = inspect.signature(xr.Dataset().mra.estimate).parameters
    assert list(parameters) == list(inspect.signature(daskmra.estimate).parameters)[1:]
    assert {p.kind for p in parameters.values()} == {inspect.Parameter.KEYWORD_ONLY}


def test_it_is_registered_when_xarray_comes_second_and_costs_nothing_before():
    script = (
        "import sys, daskmra.cli\n"
        "assert not {'numpy', 'xarray', 'dask', 'zarr'} & set(sys.modules)\n"
        "import xarray\n"
        "xarray.DataArray(0).mra\n"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)
