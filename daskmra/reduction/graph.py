"""The Dask graph of the pass: fused read-and-reduce tasks under a tree of merges."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import cloudpickle
import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray

from daskmra.errors import DaskmraError
from daskmra.execution import RowTask, current_client, in_one_layer, one_blas_thread, run_tasks
from daskmra.progress import progress_bar
from daskmra.reduction.checkpoint import Checkpoint, Progress, Subject
from daskmra.reduction.checkpoint_file import CheckpointFile
from daskmra.reduction.cleaning import Cleaning
from daskmra.reduction.kernel import block_moments
from daskmra.reduction.moments import Moments
from daskmra.reduction.parts import Part, merge_parts, witness_of
from daskmra.reduction.plan import Span, cut, plan_tasks, remaining
from daskmra.rows import BLOCK_BYTES, RowReader, reader_of

_LEAST_POWER = 1e-135
_LARGE_READER_BYTES = 2**18
_MOST_SMALL_CHUNKS = 256


@dataclass(frozen=True)
class RunOptions:
    """How the pass runs. None of these changes its result."""

    checkpoint: str | None = field(default=None, repr=False)
    storage_options: dict[str, Any] | None = field(default=None, repr=False)
    timeout: float = 120.0
    progress: bool = False


def reduce_rows(array: da.Array, cleaning: Cleaning, run: RunOptions) -> Moments:
    """Compute the moments of an array of shape (rows, *further, samples)."""
    reader = reader_of(array)
    checkpoint = None
    if run.checkpoint is not None:
        file = CheckpointFile(run.checkpoint, run.storage_options)
        checkpoint = Checkpoint(file, _subject(array, cleaning))
    progress = Progress() if checkpoint is None else checkpoint.progress

    if spans := remaining(array.shape[0], progress.done):
        tasks = row_tasks(array, spans, cleaning)
        with (
            nullcontext() if checkpoint is None else checkpoint.recording() as collect,
            progress_bar(
                "Summarizing", array.shape[0], show=run.progress, done=progress.n_rows
            ) as advance,
        ):
            part = run_tasks(
                tasks,
                merge_parts,
                advance,
                timeout=run.timeout,
                check_access=None if reader is None else reader.check_access,
                collect=collect,
            )
            progress = progress.including(spans, part)
            if checkpoint is not None:
                checkpoint.progress = progress
    assert progress.part is not None
    _check_range(progress.part.moments)
    return progress.part.moments


def _check_range(moments: Moments) -> None:
    """The covariance goes as the fourth power of the values, and can leave even float64's range."""
    peaks = moments.mean.max(axis=-1)
    is_huge = not (np.isfinite(peaks).all() and np.isfinite(moments.band_scatter).all())
    if is_huge or ((peaks > 0) & (peaks < _LEAST_POWER)).any():
        raise DaskmraError(
            f"The values are too {'large' if is_huge else 'small'} for the variance of their power "
            "to be held in double precision. Scale them to between 1e-60 and 1e60."
        )


def row_tasks(array: da.Array, spans: Sequence[Span], cleaning: Cleaning) -> list[RowTask]:
    """Return the leaves of the graph, for these spans of rows."""
    reader = reader_of(array)
    if reader is None:
        return [task for span in spans for task in _array_tasks(array, span, cleaning)]
    return _reader_tasks(reader, plan_tasks(spans, reader.block_rows), cleaning)


def _reader_tasks(reader: RowReader, spans: Sequence[Span], cleaning: Cleaning) -> list[RowTask]:
    work: tuple[Any, ...] = (partial(_read_and_reduce, cleaning, reader),)
    below = None
    if current_client() is not None and len(cloudpickle.dumps(reader)) > _LARGE_READER_BYTES:
        # Such as a list of a million files: it goes to each worker once, and not with each task.
        shared = dask.delayed(reader, traverse=False, pure=False)
        work, below = (partial(_read_and_reduce, cleaning), shared.key), shared.dask
    results = in_one_layer("summarize", [(*work, *span) for span in spans], below)
    return [RowTask(*span, result) for span, result in zip(spans, results, strict=True)]


def _subject(array: da.Array, cleaning: Cleaning) -> Subject:
    if reader := reader_of(array):
        return Subject(reader.identity, reader.shape, cleaning, reader.read)
    # Dask names an array by its inputs and operations, or at random where it cannot hash them.
    return Subject(array.name, array.shape, cleaning, lambda a, b: np.asarray(array[a:b]))


def _read_and_reduce(cleaning: Cleaning, reader: RowReader, start: int, stop: int) -> Part:
    total = None
    for first, last in cut((start, stop), reader.block_rows):
        part = _reduce(reader.read(first, last), first, cleaning)
        total = part if total is None else merge_parts([total, part])
    assert total is not None
    return total


def _reduce(block: NDArray[Any], first_row: int, cleaning: Cleaning) -> Part:
    with one_blas_thread():
        return Part(block_moments(block, first_row, cleaning), (witness_of(block, first_row),))


def _array_tasks(array: da.Array, span: Span, cleaning: Cleaning) -> list[RowTask]:
    array = _in_whole_rows(array[span[0] : span[1]])
    # Keeping every axis lets Dask fuse the kernel with whatever produces the block.
    parts = array.map_blocks(
        partial(_reduce_block, cleaning, span[0]),
        chunks=(1,) * array.ndim,
        meta=np.empty((0,) * array.ndim, object),
    )
    cuts = accumulate(array.chunks[0], initial=span[0])
    return [
        RowTask(start, stop, part)
        for (start, stop), part in zip(pairwise(cuts), parts.to_delayed().ravel(), strict=True)
        if start < stop
    ]


def _in_whole_rows(array: da.Array) -> da.Array:
    n_chunks = array.numblocks[0]
    has_crumbs = n_chunks > _MOST_SMALL_CHUNKS and array.nbytes / n_chunks < BLOCK_BYTES / 16
    if has_crumbs or any(n > 1 for n in array.numblocks[1:]):
        return array.rechunk(("auto", *[-1] * (array.ndim - 1)), block_size_limit=BLOCK_BYTES)
    return array


def _reduce_block(
    cleaning: Cleaning, offset: int, block: NDArray[Any], block_info: Any = None
) -> Part:
    first_row = offset + block_info[0]["array-location"][0][0]
    return _reduce(np.asarray(block), first_row, cleaning)
