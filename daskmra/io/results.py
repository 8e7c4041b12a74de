"""Summaries and estimates to and from files."""

import os
from pathlib import Path

import xarray as xr
from zarr.storage import LocalStore

from daskmra.errors import DaskmraError
from daskmra.io.atomic import staged
from daskmra.io.locations import is_remote, redact, resolve
from daskmra.io.zarr_array import open_store
from daskmra.io.zarr_writer import quiet_about_consolidation


def check_suffix(path: str | os.PathLike[str], *, is_summary: bool) -> str:
    """Return the suffix that selects the format, refusing one that cannot hold the result."""
    suffix = Path(path).suffix.lower()
    if suffix == ".csv" and is_summary:
        raise DaskmraError(f"CSV cannot hold a whole summary. Give {path} the suffix .zarr or .nc.")
    if suffix not in (".zarr", ".nc", ".csv"):
        raise DaskmraError(f"Cannot tell the format of {path}. End it in .zarr, .nc or .csv.")
    return suffix


def write_result(result: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    suffix = check_suffix(path, is_summary="band_covariance" in result)
    with staged(path, overwrite=overwrite) as scratch:
        if suffix == ".zarr":
            with quiet_about_consolidation():
                result.to_zarr(LocalStore(scratch), consolidated=True)
        elif suffix == ".nc":
            result.to_netcdf(scratch, engine="h5netcdf")
        else:
            other_axes = [dim for dim in ("x", "trial_eta") if dim in result.dims]
            result.drop_dims(other_axes).to_dataframe().to_csv(scratch)


def read_result(path: str | os.PathLike[str]) -> xr.Dataset:
    location = resolve(path)
    if not is_remote(location) and not os.path.exists(location):
        raise DaskmraError(f"{path} does not exist. Check the path.")
    try:
        if os.path.isfile(location):
            return xr.open_dataset(location)
        return xr.open_zarr(open_store(location), consolidated=False, chunks=None)
    except (OSError, ValueError) as error:
        raise DaskmraError(
            f"Cannot read {redact(location)} as a Zarr or NetCDF result ({type(error).__name__}). "
            "Check that it is one that daskmra wrote, and that it is whole."
        ) from error
