"""Results to and from files."""

import csv
import io
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from daskmra.atomic import staged
from daskmra.errors import DaskmraError
from daskmra.results.variables import Kind, check_format
from daskmra.sources.locate import Target, expand
from daskmra.sources.options import OpenOptions
from daskmra.storable import plain_label, storable
from daskmra.urls import redact
from daskmra.zarr_store.array import open_store
from daskmra.zarr_store.writer import write_dataset

StoredResult = xr.Dataset | str | os.PathLike[str]

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_PLAIN_TEXT = re.compile(
    rf"[\s=+\-@'#(.,$€£＝＋－＠\d].*|true|false|({_MONTH})[a-z]*[\s.,/-]*\d.*", re.I | re.S
)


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
            write_dataset(result.compute(), scratch)
        elif suffix == ".nc":
            storable(result.compute()).to_netcdf(scratch, engine="h5netcdf")
        else:
            _write_csv(result, scratch)


def _write_csv(result: xr.Dataset, path: Path) -> None:
    """Write a line for each frequency and each label, with the scalars repeated down it."""
    if "half_signal" in result:
        # A waveform has a line for each sample, with the halves side by side.
        one, other = result["half_signal"].transpose("half", ...)
        result = result.drop_vars("half_signal").assign(half_signal_0=one, half_signal_1=other)
    spectra = [v.dims for v in result.data_vars.values() if "frequency" in v.dims]
    dims = max(spectra or [v.dims for v in result.data_vars.values()], key=len)
    flat = storable(result.drop_dims([dim for dim in result.dims if dim not in dims]))
    sizes = {dim: flat.sizes[dim] for dim in dims}
    columns = {}
    for name in dict.fromkeys([*dims, *flat.coords, *flat.data_vars]):
        values = flat[name].variable.set_dims(sizes).values.ravel()
        is_text = values.dtype.kind == "O"
        columns[_as_text(str(name))] = [_as_text(v) for v in values] if is_text else values
    # Quoted, a label is not split by a spreadsheet that expects semicolons.
    has_separator = any(re.search("[;\t\r]", text) for text in _texts(columns))
    quoting = csv.QUOTE_NONNUMERIC if has_separator else csv.QUOTE_MINIMAL
    text = pd.DataFrame(columns).to_csv(index=False, quoting=quoting)
    # Without the mark, Excel reads anything but ASCII in the local code page.
    path.write_text(text, "ascii" if text.isascii() else "utf-8-sig", newline="")


def _texts(columns: dict[str, Any]) -> set[str]:
    return {
        *columns,
        *(v for column in columns.values() if isinstance(column, list) for v in column),
    }


def _as_text(label: str) -> str:
    return f"'{label}" if _NOT_PLAIN_TEXT.fullmatch(label) else label


def as_result(result: StoredResult, kinds: tuple[Kind, ...]) -> xr.Dataset:
    """Return a result of one of these kinds in memory, from a Dataset or a path."""
    if isinstance(result, str | os.PathLike):
        stored = read_result(result)
        check_format(stored, kinds, redact(os.fspath(result)))
        return stored
    check_format(result, kinds, f"the {type(result).__name__} given")
    return result.compute()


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
    for entry in catalog.entries.values():
        # xarray would read a lost chunk of a spectrum as zeros or NaN.
        if target.is_store and ("frequency" in (entry.dims or ()) or kind == "waveform"):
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
