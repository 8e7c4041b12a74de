"""Types, scales and faults of the values themselves."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr

import daskmra


@pytest.mark.parametrize("dtype", ["i1", "u1", ">i2", "u2", "i8", "f2", ">f4", ">f8", "g", "?"])
def test_every_real_type(reads_as, tmp_path, dtype):
    values = np.random.default_rng(0).integers(0, 2 if dtype == "?" else 128, (9, 31)).astype(dtype)
    np.save(tmp_path / "a.npy", values)
    for source in (values, da.from_array(values, (4, 31)), tmp_path / "a.npy"):
        reads_as(source, values, rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-21, 1e18])
@pytest.mark.parametrize("n_samples", [17, 21, 32])
def test_extreme_single_precision_values(rows, reads_as, scale, n_samples):
    values = (rows[:, :n_samples] * scale).astype("float32")
    assert np.isfinite(reads_as(values, values, rtol=1e-5)["band_covariance"]).all()


def test_no_drift_over_a_million_rows():
    row = np.random.default_rng(0).normal(size=8).astype("float32")
    summary = daskmra.summarize(np.broadcast_to(row, (10**6, 8)))
    np.testing.assert_allclose(summary["mean_power"], abs(np.fft.rfft(row)) ** 2, rtol=1e-6)


def test_lists_frames_and_masks(rows, reads_as, refuses):
    reads_as(rows.tolist(), rows)
    reads_as([rows[:5], rows[5:]], rows)
    reads_as(pd.DataFrame(rows), rows)
    reads_as(pd.DataFrame(rows).add_prefix("column "), rows)
    reads_as(pd.DataFrame(rows).add_prefix("s").rename_axis(columns="k"), rows)
    reads_as(pd.DataFrame(rows.T, pd.Index(np.arange(32) / 2, name="time")), rows, 0.5)
    reads_as(pd.DataFrame(rows).assign(name="a"), rows)
    refuses(np.ma.masked_equal(rows, rows[3, 4]), "Row 3 .* NaN at sample 4")
    refuses([rows[0], rows[1, :20]], "Row 1 .*different lengths")
    refuses({"a": rows}, "from a dict")


def test_a_memory_map_is_not_copied(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "float32", (2**16, 1024))
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    tracemalloc.start()
    opened = daskmra.open_observations(mapped)
    assert not opened[-1].values.any()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes / 4


@pytest.mark.parametrize(("bad", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_invalid_rows_are_refused_or_counted(rows, reads_as, refuses, tmp_path, bad, word):
    damaged = rows.copy()
    damaged[[5, 20], [7, 3]] = bad
    np.save(tmp_path / "a.npy", damaged)
    for source in (tmp_path / "a.npy", da.from_array(damaged, (2, 32))):
        refuses(source, f"Row 5 of .* holds {word} at sample 7.*--skip-invalid")
        assert reads_as(source, np.delete(rows, [5, 20], 0), skip_invalid=True)["n_skipped"] == 2


def test_the_first_invalid_row_is_named_whatever_its_channel(rows, refuses):
    values = np.stack([rows, rows], axis=1)
    values[20, 0, 1] = values[6, 1, 2] = np.nan
    coords = {"channel": ["a", "b"], "trial": 100 + np.arange(24)}
    array = xr.DataArray(values, coords, ("trial", "channel", "time"))
    refuses(array, r"Row 6 .*\(channel=b, trial=106\) holds NaN at sample 2")
    assert daskmra.summarize(array, skip_invalid=True)["n_skipped"].values.tolist() == [1, 1]


def test_padding_is_refused_or_zeroed(rows, reads_as, refuses, tmp_path):
    rows[2, 25:] = rows[9, :4] = np.nan
    np.save(tmp_path / "a.npy", rows)
    refuses(tmp_path / "a.npy", "Row 2 .*different lengths.*--zero-pad")
    reads_as(tmp_path / "a.npy", np.nan_to_num(rows), zero_pad=True)
    rows[11, 5] = np.nan
    refuses(rows, "Row 11 .* NaN at sample 5", zero_pad=True)


@pytest.mark.parametrize("kind", ["constant", "linear"])
@pytest.mark.parametrize("length", [32, 20])
def test_detrending_agrees_with_scipy(rows, kind, length):
    drifting = rows + 50 + np.arange(32) * rows[:, :1]
    expected = scipy.signal.detrend(drifting, type=kind)
    expected[3, :length] = scipy.signal.detrend(drifting[3, :length], type=kind)
    expected[3, length:], drifting[3, length:] = 0, np.nan
    summary = daskmra.summarize(drifting, detrend=kind, zero_pad=True)
    power = np.mean(abs(np.fft.rfft(expected)) ** 2, axis=0)
    np.testing.assert_allclose(summary["mean_power"], power, atol=1e-9)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ones((9, 32), complex), "is complex"),
        (np.ones(32), "cut into events"),
        (np.float64(1), "is 0-D"),
        (np.ones((0, 32)), "is empty"),
        (np.full((9, 32), "a"), "not numbers"),
        (np.ones((9, 32)), "constant"),
        (np.eye(3, 32), "too few to learn"),
        (np.eye(9, 8), "too short"),
    ],
)
def test_unusable_data_is_named_as_such(cli, tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(daskmra.DaskmraError, match=message):
        daskmra.estimate(np.asarray(values))
    assert message in cli("estimate", tmp_path / "a.npy", status=1).stderr
