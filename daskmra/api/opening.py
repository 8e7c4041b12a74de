"""Opening observations."""

from typing import Any

import xarray as xr

from daskmra.sources.axes import Pool
from daskmra.sources.opening import OpenOptions, Source, open_source


def open_observations(
    source: Source,
    *,
    variable: str | None = None,
    dim: str | int | None = None,
    row_dim: str | int | None = None,
    pool: Pool = False,
    dx: float | None = None,
    sample_rate: float | None = None,
    allow_missing_chunks: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> xr.DataArray:
    """Open observations as a lazy, labelled array of dimensions (rows, *further, samples).

    Args:
        source: A path, a URL, a folder or a glob pattern; a DataArray, a Dataset, or a NumPy or
            Dask array; or a list of these, whose rows are put end to end.
        variable: The array to read, where the source holds several.
        dim: The sample axis, by name or position. By default the labels tell, or it is the last.
        row_dim: The axis of observations, where there are more than two. By default the names
            tell, or it is the longest.
        pool: Further dimensions to count as more observations of one signal; True for them all.
        dx: The spacing of the samples, in place of their coordinate's.
        sample_rate: Samples a second, in place of `dx`. Frequencies are then in Hz.
        allow_missing_chunks: Read a Zarr or HDF5 chunk that is absent as the fill value.
        storage_options: For fsspec, where `source` is a URL.
    """
    options = OpenOptions(
        variable, dim, dx, allow_missing_chunks, storage_options, sample_rate, row_dim, pool, True
    )
    return open_source(source, options).array
