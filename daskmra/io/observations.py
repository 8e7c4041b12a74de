"""Open a source as labelled, lazy observations."""

import os
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskmra.errors import DaskmraError, check_number
from daskmra.io.locations import redact, resolve
from daskmra.io.zarr_array import ZarrArray, open_store
from daskmra.rows import RowReader, as_dask

Source = str | os.PathLike[str] | xr.DataArray | xr.Dataset | NDArray[Any] | da.Array


@dataclass(frozen=True)
class OpenOptions:
    variable: str | None = None
    dim: str | int | None = None
    dx: float | None = None
    allow_missing_chunks: bool = False
    storage_options: dict[str, Any] | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Observations:
    """An opened source.

    Attributes:
        array: Dask-backed, with dimensions (rows, *further, samples) and samples ascending.
        dx: Spacing of the samples.
        sample_units: Units of `dx`, or "".
        source: Where the data came from, free of credentials.
        notes: What was assumed in opening it, as sentences for the report.
        true_power: The hidden signal's power spectrum, where the source holds it.
    """

    array: xr.DataArray
    dx: float
    sample_units: str
    source: str
    notes: tuple[str, ...] = ()
    true_power: NDArray[np.float64] | None = None


class _ZarrRows(RowReader):
    def __init__(self, stored: ZarrArray, array: xr.DataArray) -> None:
        self._stored = stored
        self.shape, self.dtype = array.shape, array.dtype
        self.chunk_rows = (array.encoding.get("shards") or array.encoding["chunks"])[0]
        self.identity = f"{redact(stored.location)}/{stored.path}"

    def read(self, start: int, stop: int) -> NDArray[Any]:
        return self._stored.read((slice(start, stop), *(slice(0, n) for n in self.shape[1:])))

    def check_access(self) -> None:
        self._stored.check_access()


def open_source(source: Source, options: OpenOptions) -> Observations:
    location = resolve(source) if isinstance(source, str | os.PathLike) else None
    data: Any = source
    if location is not None:
        data = xr.open_zarr(open_store(location, options.storage_options), consolidated=False)
    true_power = None
    if isinstance(data, xr.Dataset):
        true_power = data["true_power"].values if "true_power" in data else None
        data = data[options.variable or next(k for k, v in data.items() if v.ndim > 1)]
    array = data if isinstance(data, xr.DataArray) else xr.DataArray(data)
    if array.ndim < 2 or array.size == 0:
        raise DaskmraError(f"Observations need rows and samples; got shape {array.shape}.")
    dim = array.dims[-1] if options.dim is None else options.dim
    if location is not None and dim == array.dims[-1] and "scale_factor" not in array.encoding:
        stored = ZarrArray(
            location, str(array.name), options.storage_options, options.allow_missing_chunks
        )
        array = array.copy(data=as_dask(_ZarrRows(stored, array)))
    array = array.transpose(..., dim)
    if array.chunks is None:
        array = array.chunk({array.dims[0]: 4096})
    x = array[dim].values
    dx = options.dx or (x[-1] - x[0]) / (x.size - 1)
    return Observations(
        array,
        check_number("dx", dx, positive=True),
        array[dim].attrs.get("units", ""),
        "an array in Python" if location is None else redact(location),
        true_power=true_power,
    )
