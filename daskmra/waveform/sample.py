"""Rows held in memory, and what they show before any fit."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from daskmra.waveform.copies import Copies
from daskmra.waveform.draws import Draws, draws_from
from daskmra.waveform.levels import Levels, surprise
from daskmra.waveform.likelihood import Evidence, weigh
from daskmra.waveform.model import Model
from daskmra.waveform.noise import Noise, summed_covariance
from daskmra.waveform.shapes import Real
from daskmra.waveform.window import Batch, Window

# Values made ready at a time. More make fewer calls; fewer stay in the cache.
_BATCH_VALUES = 2**18
# The least rows that are drawn for, of a larger sample. Fewer tell less of the noise and the gains.
_ROWS_TO_DRAW = 1000
# The normal deviate at which an average shows a signal. Noise alone reaches it in about one set of
# rows in a thousand. Lower tries more starts that are made of noise.
_SHOWS_A_SIGNAL = 5.0


def slices_of(values: NDArray[np.generic]) -> Iterator[slice]:
    size = max(1, _BATCH_VALUES // max(1, int(np.prod(values.shape[1:]))))
    return (slice(start, start + size) for start in range(0, len(values), size))


def raw_energies(values: Real) -> Real:
    return values.var(axis=-1).sum(axis=-1)


@dataclass(frozen=True)
class Average:
    """The plain average of `count` rows of `n_rows`: those of no outsize energy."""

    total: Real
    count: int
    n_rows: int

    @classmethod
    def of(cls, values: Real, energy_limit: float) -> "Average":
        kept = values[raw_energies(values) <= energy_limit]
        return cls(kept.sum(axis=0), len(kept), len(values))

    @classmethod
    def of_parts(cls, parts: Sequence["Average"]) -> "Average":
        totals, counts, n_rows = zip(*map(astuple, parts), strict=True)
        return cls(np.sum(totals, axis=0), sum(counts), sum(n_rows))

    @property
    def signal(self) -> Real:
        mean = self.total / max(self.count, 1)
        return mean - np.median(mean, axis=-1, keepdims=True)

    def surprise(self, window: Window, expected: Real | float = 0.0) -> float:
        """Return how far the average stands out, in a window whose noise is the rows' scatter."""
        white = window.noise.innovations(window.without_trends((self.signal - expected)[None]))
        lengths = {1, window.n_samples, *(n for n in (16, 64, 256) if n < window.n_samples)}
        return float(surprise(white * self.count**0.5, lengths)[0])

    def shows_a_signal(self, window: Window) -> bool:
        return self.surprise(window) > _SHOWS_A_SIGNAL

    def is_explained_by(self, model: Model, window: Window) -> bool:
        """Say whether the model's mean row leaves nothing, or about a tenth of what stood out."""
        expected = np.sum([Copies(one, model.window).mean_row() for one in model.templates], axis=0)
        return self.surprise(window, expected) < max(_SHOWS_A_SIGNAL, self.surprise(window) / 2)


class Sample:
    """Rows of shape (rows, channels, samples), in working units."""

    def __init__(self, values: Real) -> None:
        self.values = values
        self._ready: tuple[Window, list[Batch]] | None = None

    def __len__(self) -> int:
        return len(self.values)

    def thinned(self, n_rows: int) -> "Sample":
        """Return an even sample of at least so many rows, where there are as many."""
        stride = len(self) // n_rows
        return Sample(self.values[::stride]) if stride > 1 else self

    def batches(self, window: Window) -> list[Batch]:
        if self._ready is None or self._ready[0] is not window:
            self._ready = window, [window.prepare(self.values[s]) for s in slices_of(self.values)]
        return self._ready[1]

    def weigh(self, model: Model, *, with_slopes: bool = True) -> Evidence:
        return weigh(model, self.batches(model.window), with_slopes=with_slopes, n_rows=len(self))[
            0
        ]

    def draws(self, model: Model) -> Draws:
        stride = max(len(self) // _ROWS_TO_DRAW, 1)
        return draws_from(model, (batch[::stride] for batch in self.batches(model.window)))[0]

    @cached_property
    def energy_limit(self) -> float:
        """The raw energy above which a row is kept out of an average."""
        n_values = self.values[0].size
        return Levels.learned(n_values * raw_energies(self.values), None, n_values).limit / n_values

    def scatter(self, n_trends: int) -> Noise:
        """Return all that varies between the rows, as if it were noise."""
        values = self.values[raw_energies(self.values) <= self.energy_limit]
        weights = np.full(len(values), 1 / max(len(values) - 1, 1))
        mean = values.mean(axis=0)
        parts = [
            summed_covariance(values[s] - mean, weights[s], n_trends) for s in slices_of(values)
        ]
        return Noise.fitted(np.sum(parts, axis=0), len(values), values.shape[-1])

    def scatter_window(self, n_trends: int) -> Window:
        n = self.values.shape[-1]
        return Window(n, n, n_trends, self.scatter(n_trends))

    def levels(self, window: Window, *, may_vary: bool) -> Levels:
        """Return the levels to begin with, from the rows' whole energies."""
        energies = np.concatenate([batch.energy for batch in self.batches(window)])
        levels = Levels.learned(energies, None, window.n_values)
        return levels if may_vary else Levels(levels.energy, levels.spread)
