"""Values that a file marks as missing, against the NetCDF library's own masks."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import daskmra
from daskmra.rows import reader_of

CLASSIC, NETCDF4 = "NETCDF3_CLASSIC", "NETCDF4"
COUNTS = np.random.default_rng(0).integers(1, 100, (12, 32))


def write(path, form, dtype, odd=None, fill_value=None, **attrs):
    """Write COUNTS, with `odd` at (3, 5); or, if there is none, with row 3 never written."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("trial", 12)
        file.createDimension("time", 32)
        file.createVariable("trial", "i4", "trial")[:] = np.arange(12)
        y = file.createVariable("y", dtype, ("trial", "time"), fill_value=fill_value)
        y.setncatts(attrs)
        y.set_auto_maskandscale(False)
        y[:3], y[4:] = COUNTS[:3], COUNTS[4:]
        if odd is not None:
            y[3] = np.where(np.arange(32) == 5, odd, COUNTS[3])
    return path


def by_netcdf(path):
    with netCDF4.Dataset(path) as file:
        return file["y"][:].astype(float).filled(np.nan)


@pytest.mark.parametrize(
    ("form", "dtype"),
    [(CLASSIC, "i2"), (CLASSIC, "i4"), *((NETCDF4, t) for t in ("i2", "u2", "u4", "i8", "u8"))],
)
def test_the_default_fill_of_integers(reads_as, refuses, tmp_path, form, dtype):
    path = write(tmp_path / "a.nc", form, dtype)
    opened = daskmra.open_observations(path)
    np.testing.assert_array_equal(opened, by_netcdf(path))
    assert (opened["trial"].dtype, opened["trial"].attrs) == ("i4", {})
    refuses(path, "Row 3 .* all NaN")
    reads_as(path, np.delete(COUNTS, 3, 0), skip_invalid=True)


def short(*values):
    return np.array(values, "i2")


PACKED = {"scale_factor": 0.5, "add_offset": -300.0}
MARKED = {
    "range": ("i2", 101, {"valid_range": short(0, 100)}),
    "least": ("i2", -1, {"valid_min": short(0)}),
    "most": ("f4", 100.5, {"valid_max": np.float32(100)}),
    "whole limits of floats": ("f8", -2, {"valid_range": np.array([0, 100], "i4")}),
    "packed range": ("i2", 101, {"valid_range": short(0, 100), **PACKED}),
    "packed fill": ("i2", -32767, PACKED),
    "unsigned marker": ("i2", -2, {"_Unsigned": "true", "missing_value": short(-2)}),
    "unsigned fill": ("i1", -1, {"_Unsigned": "true", "fill_value": -1}),
    "unsigned range": ("i2", -5, {"_Unsigned": "true", "valid_range": short(0, -6)}),
}
SOUND = {
    "byte": ("i1", -127, {}),
    "another fill": ("i2", -32767, {"fill_value": -9}),
    "on the limit": ("i2", 100, {"valid_range": short(0, 100), **PACKED}),
    "unsigned range": ("i2", -6, {"_Unsigned": "true", "valid_range": short(0, -6)}),
    "range beyond the type": ("i1", -5, {"valid_range": short(0, 255)}),
    "unpacked range": ("i2", 100, {"valid_range": [-299.5, -250], **PACKED}),
}


@pytest.mark.filterwarnings("ignore:WARNING. valid_range not used")
@pytest.mark.parametrize("form", [CLASSIC, NETCDF4])
@pytest.mark.parametrize(
    ("case", "n_missing"),
    [pytest.param(case, 1, id=name) for name, case in MARKED.items()]
    + [pytest.param(case, 0, id=f"sound, {name}") for name, case in SOUND.items()],
)
def test_masks_agree_with_netcdf(reads_as, tmp_path, form, case, n_missing):
    dtype, odd, attrs = case
    path = write(tmp_path / "a.nc", form, dtype, odd, **attrs)
    expected = by_netcdf(path)
    assert np.isnan(expected).sum() == n_missing
    np.testing.assert_array_equal(daskmra.open_observations(path), expected)
    reads_as(path, expected[~np.isnan(expected).any(axis=1)], rtol=1e-5, skip_invalid=True)


def test_an_unsigned_marker_written_as_it_is_meant(refuses, tmp_path):
    path = write(tmp_path / "a.nc", CLASSIC, "i2", -1, _Unsigned="true", missing_value=65535)
    refuses(path, "Row 3 .* NaN at sample 5")


def test_no_default_fill_where_it_is_off_or_in_plain_hdf5(tmp_path):
    off = write(tmp_path / "a.nc", NETCDF4, "i2", -32767, fill_value=False)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("y", data=np.full((12, 32), -32767, "i2"), fillvalue=-32767)
    for path in (off, tmp_path / "a.h5"):
        opened = daskmra.open_observations(path)
        assert (opened.dtype, opened[3, 5]) == ("i2", -32767)


def test_a_packed_range_is_not_applied_to_unpacked_values(reads_as, tmp_path):
    path = write(tmp_path / "a.nc", NETCDF4, "i2", 100, valid_range=short(0, 100), **PACKED)
    expected = by_netcdf(path)
    decoded = xr.load_dataset(path)
    decoded.drop_encoding().to_netcdf(tmp_path / "saved.nc")
    daskmra.convert(path, tmp_path / "a.zarr")
    stored = zarr.open_array(tmp_path / "a.zarr" / "observations")
    assert "valid_range" not in stored.attrs
    # As earlier versions left it.
    stored.attrs["valid_range"] = [0, 100]
    for source in (decoded, tmp_path / "saved.nc", tmp_path / "a.zarr"):
        reads_as(source, expected)


def test_a_range_follows_the_values_that_xarray_unpacked(tmp_path):
    path = write(tmp_path / "a.nc", NETCDF4, "i2", 101, valid_range=short(1, 99), **PACKED)
    raw, y = xr.load_dataset(path, mask_and_scale=False), xr.load_dataset(path)["y"]
    for source in (raw, y):
        np.testing.assert_array_equal(daskmra.open_observations(source), by_netcdf(path))


def test_a_range_does_not_outlast_arithmetic(reads_as, tmp_path):
    y = xr.load_dataset(write(tmp_path / "a.nc", NETCDF4, "f8", 50, valid_range=[0.0, 100.0]))["y"]
    scaled = (1000 * y).assign_attrs(y.attrs)
    assert "range was not applied" in reads_as(scaled, 1000 * y.values).attrs["notes"]


def test_integers_that_may_be_missing_append_to_a_store_of_integers(tmp_path):
    whole = write(tmp_path / "a.nc", NETCDF4, "i2", 50)
    counts, store = xr.load_dataset(whole)["y"], tmp_path / "a.zarr"
    daskmra.convert(counts, store)
    daskmra.convert(whole, store, append=True)
    with pytest.raises(daskmra.DaskmraError, match="int16, which cannot hold"):
        daskmra.convert(write(tmp_path / "b.nc", NETCDF4, "i2"), store, append=True)
    np.testing.assert_array_equal(zarr.open_array(store / "observations"), np.r_[counts, counts])


def test_a_range_in_zarr(rows, refuses, tmp_path):
    rows[3, 5] = 999
    zarr.create_array(tmp_path / "a.zarr", data=rows, attributes={"valid_range": [-9, 9]})
    refuses(tmp_path / "a.zarr", "Row 3 .* NaN at sample 5")


def test_checkpoints_know_an_integer_file_as_they_always_have(tmp_path):
    path = write(tmp_path / "a.nc", CLASSIC, "i2", 7, valid_range=short(0, 100))
    assert reader_of(daskmra.open_observations(path).data).identity == (
        f"{path}/y axes=(0, 1) pooled=0 Decoding(scale=1.0, offset=0.0, missing=(), unsigned=False)"
    )
