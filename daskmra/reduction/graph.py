"""The Dask graph of the pass: fused read-and-reduce tasks under a tree of merges."""

from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray

from daskmra.execution import RowTask, run_tasks
from daskmra.progress import progress_bar
from daskmra.reduction.cleaning import Cleaning
from daskmra.reduction.kernel import block_moments
from daskmra.reduction.moments import Moments, merge_moments
from daskmra.rows import BLOCK_BYTES, RowReader, reader_of


@dataclass(frozen=True)
class RunOptions:
    """How the pass runs. None of these changes its result."""

    checkpoint: str | None = None
    storage_options: dict[str, Any] | None = field(default=None, repr=False)
    timeout: float = 120.0
    progress: bool = False


def reduce_rows(array: da.Array, cleaning: Cleaning, run: RunOptions) -> Moments:
    """Compute the moments of an array of shape (rows, *further, samples)."""
    reader = reader_of(array)
    tasks = _array_tasks(array, cleaning) if reader is None else _reader_tasks(reader, cleaning)
    with progress_bar("Summarizing", array.shape[0], show=run.progress) as advance:
        return run_tasks(tasks, merge_moments, advance)


def _reader_tasks(reader: RowReader, cleaning: Cleaning) -> list[RowTask]:
    cuts = [*range(0, reader.shape[0], reader.block_rows), reader.shape[0]]
    return [
        RowTask(start, stop, dask.delayed(_read_and_reduce)(reader, start, stop, cleaning))
        for start, stop in pairwise(cuts)
    ]


def _read_and_reduce(reader: RowReader, start: int, stop: int, cleaning: Cleaning) -> Moments:
    return block_moments(reader.read(start, stop), start, cleaning)


def _array_tasks(array: da.Array, cleaning: Cleaning) -> list[RowTask]:
    if any(n > 1 for n in array.numblocks[1:]):
        array = array.rechunk(("auto", *[-1] * (array.ndim - 1)), block_size_limit=BLOCK_BYTES)
    # Keeping every axis lets Dask fuse the kernel with whatever produces the block.
    parts = array.map_blocks(
        _reduce_block,
        cleaning,
        chunks=(1,) * array.ndim,
        meta=np.empty((0,) * array.ndim, object),
    )
    cuts = accumulate(array.chunks[0], initial=0)
    return [
        RowTask(start, stop, part)
        for (start, stop), part in zip(pairwise(cuts), parts.to_delayed().ravel(), strict=True)
    ]


def _reduce_block(block: NDArray[Any], cleaning: Cleaning, block_info: Any = None) -> Moments:
    return block_moments(block, block_info[0]["array-location"][0][0], cleaning)
