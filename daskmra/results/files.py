"""Results to and from files."""

import io
import os
from pathlib import Path

import xarray as xr

from daskmra.atomic import staged
from daskmra.errors import DaskmraError
from daskmra.reduction.graph import RunOptions
from daskmra.results.csv_export import tabulated, write_csv
from daskmra.results.streaming import gathered, read_alignment, write_alignment, write_whole
from daskmra.results.variables import Kind, check_format
from daskmra.sources.locate import Target, expand
from daskmra.sources.options import OpenOptions
from daskmra.storable import plain_label
from daskmra.urls import redact
from daskmra.zarr_store.array import open_store

StoredResult = xr.Dataset | str | os.PathLike[str]


def check_suffix(path: str | os.PathLike[str], *, is_summary: bool) -> str:
    """Return the suffix that selects the format, refusing one that cannot hold the result."""
    suffix = Path(path).suffix.lower()
    if suffix == ".csv" and is_summary:
        raise DaskmraError(f"CSV cannot hold a whole summary. Give {path} the suffix .zarr or .nc.")
    if suffix not in (".zarr", ".nc", ".csv"):
        raise DaskmraError(f"Cannot tell the format of {path}. End it in .zarr, .nc or .csv.")
    return suffix


def write_result(
    result: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool, run: RunOptions
) -> None:
    suffix = check_suffix(path, is_summary="band_covariance" in result)
    with staged(path, overwrite=overwrite) as scratch:
        if suffix == ".csv":
            write_csv(gathered(tabulated(result), run), scratch)
        elif result.attrs["daskmra_kind"] == "alignment":
            write_alignment(result, scratch, run)
        else:
            write_whole(result, scratch, run)


def as_result(result: StoredResult, kinds: tuple[Kind, ...]) -> xr.Dataset:
    """Return a result of one of these kinds from a Dataset or a path.

    It is in memory, but for what is lazy in an alignment.
    """
    if isinstance(result, str | os.PathLike):
        stored = read_result(result)
        check_format(stored, kinds, redact(os.fspath(result)))
        return stored
    check_format(result, kinds, f"the {type(result).__name__} given")
    return result if result.attrs["daskmra_kind"] == "alignment" else result.compute()


def read_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Load a stored result. Anything else gives an empty Dataset, without being read."""
    if os.fspath(path).lower().endswith(".csv"):
        raise DaskmraError(
            f"{path} is CSV, which is for export only. Give the .zarr or .nc result."
        )
    target = expand(path, None)
    if not isinstance(target, Target):
        return xr.Dataset()
    file = target.file
    catalog = target.catalog(OpenOptions())
    for name in catalog.refused:
        raise catalog.refusal(name, str(file))
    if "daskmra_kind" not in catalog.group_attrs.get("", {}):
        return xr.Dataset()
    kind = catalog.group_attrs[""]["daskmra_kind"]
    if kind == "alignment":
        return read_alignment(catalog)
    for entry in catalog.entries.values():
        # xarray would read a lost chunk of a spectrum as zeros or NaN.
        if target.is_store and (
            "frequency" in (entry.dims or ()) or kind in ("waveform", "events")
        ):
            entry.storage.read(tuple(slice(0, n) for n in entry.shape))
    with file.reading("the result"):
        if target.is_store or file.name.lower().endswith(".zip"):
            result = xr.open_zarr(open_store(file.location), consolidated=False, chunks=None).load()
        elif file.is_local:
            result = xr.load_dataset(file.location)
        else:
            with file.open() as stream:
                # A result is small, and h5py can deadlock while it waits for a fetch.
                result = xr.load_dataset(io.BytesIO(stream.read()))
    text = {k: plain_label(v) for k, v in result.coords.variables.items() if v.dtype.kind in "OT"}
    return result.assign_coords(text).drop_encoding()
