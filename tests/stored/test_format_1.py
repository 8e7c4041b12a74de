"""Files in format 1 must open in every later release. Never write these samples anew.

The observations come from `daskmra simulate observations.zarr --signal f1 --observations 128
--samples 32 --dx 0.1 --eta 0.1 --noise-std 0.5 --seed 1`, and the results from them by default.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import daskmra
from tests.inversion.truth import error
from tests.reduction.truth import assert_summarizes

FOLDER = Path(__file__).parent / "format-1"


@pytest.fixture(scope="module")
def rows():
    return xr.open_zarr(FOLDER / "observations.zarr", consolidated=False)["observations"].values


def test_the_observations_open_with_their_spacing_and_truth(rows):
    summary = daskmra.summarize(FOLDER / "observations.zarr")
    assert_summarizes(summary, rows, dx=0.1, rtol=1e-5)
    assert "true_power" in summary


def test_the_seed_still_gives_the_stored_rows(rows):
    again = daskmra.simulate("f1", 128, n_samples=32, dx=0.1, eta=0.1, noise_std=0.5, seed=1)
    np.testing.assert_allclose(again["observations"], rows, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The same summary was given twice")
@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_the_summary_opens_merges_and_unbiases(rows, suffix):
    path = FOLDER / f"summary.{suffix}"
    assert_summarizes(daskmra.load(path), rows, dx=0.1, rtol=1e-5)
    merged = daskmra.merge([path, daskmra.summarize(rows, dx=0.1)])
    assert_summarizes(merged, rows, dx=0.1, repeats=2, rtol=1e-5)
    result = daskmra.unbias(path, eta=0.1)
    assert error(result["power"], result["true_power"]) < 0.1


def test_a_result_from_the_summary_says_that_its_rows_were_never_screened(rows):
    path, new = FOLDER / "summary.nc", daskmra.summarize(rows[:50], dx=0.1)
    assert "set aside" not in new.attrs["notes"]
    for result in (daskmra.merge([new, path]), daskmra.unbias(path, method="paper", eta=0.1)):
        assert "could not be set aside" in result.attrs["notes"]
        assert (result.attrs["format_version"], result["n_outliers"]) == (2, 0)
        np.testing.assert_allclose(result["screened_power"], result["mean_power"])


def test_the_estimate_opens_whole_and_draws():
    estimate = daskmra.load(FOLDER / "estimate.zarr")
    xr.testing.assert_identical(estimate, daskmra.load(FOLDER / "estimate.nc"))
    xr.testing.assert_identical(estimate, xr.load_dataset(FOLDER / "estimate.nc"))
    assert estimate.attrs["format_version"] == 1
    assert all(np.isfinite(variable).all() for variable in estimate.values())
    assert error(estimate["power"], estimate["true_power"]) < 0.1
    assert estimate["eta"] == pytest.approx(0.1, abs=0.03)
    assert daskmra.plot(estimate).axes[0].get_title().startswith("128 observations")


@pytest.mark.parametrize("name", ["format-1/summary.nc", "format-1/estimate.nc", "waveform-1.nc"])
def test_the_command_line_reports_and_draws_each(cli, tmp_path, name):
    path = FOLDER.parent / name
    run = cli("show", path, "--plot", tmp_path / "a.png", "--json")
    assert json.loads(run.stdout)["n_observations"] == daskmra.load(path)["n_observations"]
    assert (tmp_path / "a.png").exists()
