"""Parallel writing of observations to a labelled Zarr store."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import dask
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.storage import LocalStore

from daskmra.execution import RowTask, run_tasks
from daskmra.progress import progress_bar
from daskmra.rows import BLOCK_BYTES


@contextmanager
def quiet_about_consolidation() -> Iterator[None]:
    """Hide Zarr's notice that consolidated metadata, which xarray expects, is an extension."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        yield


def write_observations(
    dataset: xr.Dataset, variable: str, path: Path, *, chunk_rows: int | None, progress: bool
) -> None:
    """Write a dataset whose lazy `variable` has rows first, with one writer to each chunk."""
    array = dataset[variable]
    n_rows = array.shape[0]
    chunk_rows = min(n_rows, chunk_rows or max(1, BLOCK_BYTES // (array.nbytes // n_rows)))
    chunks = (chunk_rows, *array.shape[1:])
    lazy = array.chunk(dict(zip(array.dims, chunks, strict=True)))
    # Noise does not compress, and decoding would slow every later pass.
    encoding = {variable: {"chunks": chunks, "compressors": None}}
    template = dataset.drop_vars(variable).compute().assign({variable: lazy.variable})
    with quiet_about_consolidation():
        template.to_zarr(LocalStore(path), encoding=encoding, compute=False, consolidated=True)

    cuts = pairwise([*range(0, n_rows, chunk_rows), n_rows])
    tasks = [
        RowTask(start, stop, dask.delayed(_write_rows)(block, str(path), variable, start))
        for (start, stop), block in zip(cuts, lazy.data.to_delayed().ravel(), strict=True)
    ]
    with progress_bar("Writing", n_rows, show=progress) as advance:
        run_tasks(tasks, len, advance)


def _write_rows(rows: NDArray[Any], location: str, variable: str, start: int) -> None:
    array = zarr.open_array(LocalStore(location), path=variable, mode="r+")
    # With every chunk on disk, a missing one always means damage.
    array.with_config({"write_empty_chunks": True})[start : start + len(rows)] = rows
