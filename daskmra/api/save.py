"""A result to a file."""

import os

import xarray as xr

from daskmra.results.files import write_result
from daskmra.results.variables import KINDS, check_format


def save(result: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result to a file, which appears whole or not at all.

    Args:
        result: A summary, an estimate or a waveform.
        path: Ends in `.zarr`, in `.nc` or, to export anything but a summary, in `.csv`.
        overwrite: Replace what is at `path`.

    Examples:
        >>> import daskmra
        >>> summary = daskmra.summarize(daskmra.simulate("f2", 100, seed=0))
        >>> daskmra.save(summary, "summary.nc", overwrite=True)
    """
    check_format(result, KINDS, "the result")
    write_result(result, path, overwrite=overwrite)
