"""Saving and loading results."""

import os

import xarray as xr

from daskmra.results.files import read_result, write_result
from daskmra.results.variables import KINDS, Kind, check_format
from daskmra.urls import redact

StoredResult = xr.Dataset | str | os.PathLike[str]


def save(result: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result atomically, as `.zarr`, `.nc` or (unless it is a summary) `.csv`."""
    check_format(result, KINDS, "the result")
    write_result(result, path, overwrite=overwrite)


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a stored summary, estimate or waveform into memory."""
    return as_result(path, KINDS)


def as_result(result: StoredResult, kinds: tuple[Kind, ...]) -> xr.Dataset:
    """Return a result of one of these kinds in memory, from a Dataset or a path."""
    if isinstance(result, str | os.PathLike):
        stored = read_result(result)
        check_format(stored, kinds, redact(os.fspath(result)))
        return stored
    check_format(result, kinds, f"the {type(result).__name__} given")
    return result.compute()
