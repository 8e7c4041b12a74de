"""Opening observations."""

from typing import Any

import xarray as xr

from daskmra.io.observations import OpenOptions, Source, open_source


def open_observations(
    source: Source,
    *,
    variable: str | None = None,
    dim: str | int | None = None,
    dx: float | None = None,
    allow_missing_chunks: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> xr.DataArray:
    """Open observations as a lazy array of dimensions (rows, *further, samples).

    Args:
        source: A path, a URL, a DataArray, a Dataset, or a NumPy or Dask array.
        variable: The array to read, where the source holds several.
        dim: The sample axis.
        dx: The spacing of the samples, in place of their coordinate's.
        allow_missing_chunks: Read a Zarr chunk that is absent as the fill value.
        storage_options: For fsspec, where `source` is a URL.
    """
    options = OpenOptions(variable, dim, dx, allow_missing_chunks, storage_options)
    return open_source(source, options).array
