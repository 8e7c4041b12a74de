"""Units and masks that wrap an array's numbers."""

import dask.array as da
import netCDF4
import numpy as np
import pint
import pint_xarray  # noqa: F401
import pytest
import xarray as xr

import daskmra

Quantity = pint.get_application_registry().Quantity
pytestmark = pytest.mark.filterwarnings("error::pint.UnitStrippedWarning")


@pytest.mark.parametrize(
    "wrap",
    [
        lambda rows: Quantity(rows, "mV"),
        lambda rows: Quantity(da.from_array(rows, (5, -1)), "mV"),
        lambda rows: [Quantity(row, "mV") for row in rows],
        lambda rows: [Quantity(rows[:9], "mV"), Quantity(rows[9:], "mV")],
        lambda rows: xr.DataArray(Quantity(rows, "mV")),
        lambda rows: xr.Dataset({"y": (("trial", "t"), Quantity(rows, "mV"))}),
    ],
)
def test_a_quantity_keeps_its_units(rows, reads_as, wrap):
    assert reads_as(wrap(rows), rows).attrs["value_units"] == "mV"


@pytest.mark.parametrize("chunks", [None, (5, -1)])
def test_a_quantified_array_keeps_those_of_its_coordinates(rows, reads_as, chunks):
    coords = {"time": ("time", np.arange(32) / 4, {"units": "s"}), "arm": ("trial", [0, 1] * 12)}
    array = xr.DataArray(rows, coords, ("trial", "time"), attrs={"units": "mV"})
    array = (array.copy(data=da.from_array(rows, chunks)) if chunks else array).pint.quantify()
    summary = reads_as(array, rows, 0.25)
    assert (summary.attrs["value_units"], summary["frequency"].attrs["units"]) == ("mV", "Hz")
    assert daskmra.summarize(array.groupby("arm"))["n_observations"].values.tolist() == [12, 12]


def test_millivolts_are_not_pooled_with_volts(rows, refuses):
    refuses([Quantity(rows[0], "mV"), Quantity(rows[1], "V")], "different units: 'mV' and 'V'")
    refuses([Quantity(rows[0], "mV"), rows[1]], "different units")
    refuses([Quantity(rows, "mV"), Quantity(rows, "V")], "different units: 'mV' and 'V'")
    refuses([xr.DataArray(Quantity(rows, units)) for units in ("mV", "V")], "different units")
    refuses(rows, "sample_rate must be", sample_rate=Quantity(1, "kHz"))


def test_channels_of_different_units_are_not_pooled(rows, refuses, reads_as):
    array = xr.DataArray(rows.reshape(12, 2, 32), dims=("trial", "channel", "time"))
    mixed = array.assign_coords(channel_units=("channel", ["mV", "mmHg"]))
    assert reads_as(mixed, array)["channel_units"].values.tolist() == ["mV", "mmHg"]
    refuses(mixed, "different units", pool=True)
    refuses(
        [mixed, mixed.assign_coords(channel_units=("channel", ["V", "mmHg"]))], "different units"
    )


@pytest.mark.parametrize("dtype", ["float64", "int16"])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda masked: masked,
        list,
        lambda masked: [masked[:9], masked[9:]],
        lambda masked: da.from_array(masked, (5, -1)),
        lambda masked: Quantity(masked, "V"),
    ],
)
def test_masked_samples_make_their_rows_invalid(rows, reads_as, refuses, wrap, dtype):
    masked = np.ma.array((100 * rows).astype(dtype))
    masked[3, 7] = masked[20] = np.ma.masked
    refuses(wrap(masked), "Row 3 .*holds NaN at sample 7")
    kept = np.delete(masked.data, [3, 20], axis=0)
    assert reads_as(wrap(masked), kept, rtol=1e-5, skip_invalid=True)["n_skipped"] == 2


def test_an_open_netcdf_variable_is_unpacked_and_masked(rows, reads_as, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = [file.createDimension(*size) for size in (("trial", 24), ("time", 32))]
        variable = file.createVariable("y", "i2", dims)
        variable.scale_factor = 1e-3
        variable[:23] = rows[:23]
        reads_as(variable, variable[:23], skip_invalid=True)
