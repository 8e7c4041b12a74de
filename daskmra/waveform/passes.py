"""Dask passes over the rows: all of them, one half, or an even sample of either."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from daskmra.execution import RowTask, in_one_layer, one_blas_thread, run_tasks
from daskmra.execution.tasks import graph_of
from daskmra.progress import Advance
from daskmra.rows import BLOCK_BYTES, reader_of
from daskmra.waveform.guide import Guide
from daskmra.waveform.likelihood import Evidence, Model, add_evidence, spectra_of
from daskmra.waveform.search import search

# Takes rows and the number of the first, and returns those that are usable.
Clean = Callable[[NDArray[Any], int], NDArray[np.float64]]

# Longer runs keep more neighbours in one half, and share a drift less evenly. Larger groups let a
# sample skip more chunks, and spread it less evenly.
_LONGEST_RUN, _RUNS_IN_A_GROUP = 64, 8
# More and smaller tasks occupy more workers, and each must stretch the signal to every scale anew.
_AMPLE_TASKS, _LEAST_ROWS_IN_A_TASK = 8, 512


@dataclass(frozen=True)
class Selection:
    """Every `stride`-th group of rows, and in it every run or every other one.

    Alternating runs give both halves the same share of any drift or sorting, and keep most
    neighbours, whose noise may be related, in one half. The chunking plays no part.
    """

    n_rows: int
    half: int | None = None
    stride: int = 1

    def mask(self, start: int, stop: int) -> NDArray[np.bool_]:
        runs = np.arange(start, stop) // min(_LONGEST_RUN, max(1, self.n_rows // 256))
        chosen = runs // _RUNS_IN_A_GROUP % self.stride == 0
        return chosen if self.half is None else chosen & (runs % 2 == self.half)


class Passes:
    """Runs work on the blocks of an array of shape (rows, samples), on the current scheduler."""

    def __init__(self, array: da.Array, clean: Clean, timeout: float) -> None:
        reader = reader_of(array)
        self._check_access = None if reader is None else reader.check_access
        if reader is None:
            array = array.rechunk(("auto", -1), block_size_limit=BLOCK_BYTES)
        array = array.rechunk({0: _split(array.chunks[0])})
        self._array, self._clean, self._timeout = array, clean, timeout
        self.n_rows = array.shape[0]
        self._spans = list(pairwise(accumulate(array.chunks[0], initial=0)))
        self._blocks = list(array.to_delayed().ravel())
        self._graph = graph_of(self._blocks)

    def half(self, half: int) -> da.Array:
        """Return the rows of one half, lazily."""
        selection = Selection(self.n_rows, half)
        sizes = tuple(int(selection.mask(*span).sum()) for span in self._spans)
        return self._array.map_blocks(
            partial(_select, selection),
            chunks=(sizes, self._array.chunks[1]),
            meta=np.empty((0, 0), self._array.dtype),
        )

    def weigh(
        self, selection: Selection, advance: Advance, model: Model, *, with_gradient: bool = True
    ) -> Evidence:
        work = partial(_weigh, model, with_gradient, self._clean)
        return self._run(self._tasks("weigh", work, selection), add_evidence, advance)

    def search(
        self, jobs: Sequence[tuple[Selection, Guide, np.random.SeedSequence]], advance: Advance
    ) -> list[Model]:
        """Search each selection, which must be small, in a task of its own."""
        samples = [
            self._tasks("sample", partial(_spectra, guide, self._clean), selection)
            for selection, guide, _ in jobs
        ]
        calls = [
            (partial(_search, guide, seed), [task.result.key for task in sample])
            for (_, guide, seed), sample in zip(jobs, samples, strict=True)
        ]
        below = graph_of([task.result for sample in samples for task in sample])
        tasks = [RowTask(i, i + 1, r) for i, r in enumerate(in_one_layer("search", calls, below))]
        return self._run(tasks, _chain, advance)

    def _tasks(self, label: str, work: Callable[..., Any], selection: Selection) -> list[RowTask]:
        used = [
            (span, block)
            for span, block in zip(self._spans, self._blocks, strict=True)
            if selection.mask(*span).any()
        ]
        calls = [(partial(work, selection, span[0]), block.key) for span, block in used]
        results = in_one_layer(label, calls, self._graph)
        return [RowTask(*span, result) for (span, _), result in zip(used, results, strict=True)]

    def _run(self, tasks: list[RowTask], combine: Callable[..., Any], advance: Advance) -> Any:
        return run_tasks(
            tasks, combine, advance, timeout=self._timeout, check_access=self._check_access
        )


def _split(chunks: tuple[int, ...]) -> tuple[int, ...]:
    """Cut up chunks that are too few to share out, since a row costs far more than its read."""
    most = max(_LEAST_ROWS_IN_A_TASK, -(-sum(chunks) // _AMPLE_TASKS))
    return tuple(min(most, size - start) for size in chunks for start in range(0, size, most))


def _select(selection: Selection, block: NDArray[Any], block_info: Any = None) -> NDArray[Any]:
    return block[selection.mask(*block_info[0]["array-location"][0])]


def _spectra(guide: Guide, clean: Clean, selection: Selection, start: int, block: Any) -> Any:
    rows = np.asarray(block)[selection.mask(start, start + len(block))]
    return spectra_of(clean(rows, start), guide)


def _weigh(
    model: Model, with_gradient: bool, clean: Clean, selection: Selection, start: int, block: Any
) -> Evidence:
    with one_blas_thread():
        spectra = _spectra(model.guide, clean, selection, start, block)
        return model.weigh(spectra, with_gradient=with_gradient)


def _search(guide: Guide, seed: np.random.SeedSequence, pieces: list[Any]) -> list[Model]:
    with one_blas_thread():
        return [search(np.concatenate(pieces), guide, np.random.default_rng(seed))]


def _chain(lists: list[list[Model]]) -> list[Model]:
    return [model for models in lists for model in models]
