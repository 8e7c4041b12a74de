"""Rows' periodograms, summed over rows and over bands: in SciPy, or in a compiled loop."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from daskmra.reduction.bands import band_edges
from daskmra.reduction.cleaning import Detrend, remove_trend
from daskmra.reduction.octaves import octave_edges

Array = NDArray[np.float64]

# A tile stays in the cache through all the steps. Smaller ones make threads queue for the GIL.
TILE_SAMPLES = 2**17
# SciPy rounds rows that fill its vectors otherwise than rows left over. Tiles are padded to a
# multiple of this, so that a row's transform does not depend on where a chunk ends.
_LANES = 16
# The compiled loop takes samples eight at a time, and eight longer rows would not fit the cache.
COMPILED_LENGTHS = range(8, 2**17 + 1)


@dataclass(frozen=True)
class Bounds:
    """The rows to add: by their power in each octave, in all but the first, and in all."""

    highest: Array | float = np.inf
    least_variation: float = -1.0
    least_power: float = -1.0


@dataclass(frozen=True)
class Sums:
    """The sum of the periodograms that were added, and each row's sums over bands and octaves."""

    total: Array
    bands: Array
    octaves: Array
    is_added: NDArray[np.bool_]


class Summer:
    """Sums rows of one length.

    Single-precision rows are transformed as they are unless they are detrended, and all others in
    double precision. From the squaring on, everything is in double precision.
    """

    def __init__(self, n_samples: int) -> None:
        self._n_samples, self._bands = n_samples, band_edges(n_samples)
        self._groups = np.searchsorted(self._bands, octave_edges(n_samples))
        self._n_sums = len(self._bands) + len(self._groups) - 1
        # The FFT vectorises across rows, so even long rows go several at a time.
        fitting = max(TILE_SAMPLES // n_samples, 4 if n_samples <= 2**20 else 1)
        self.tile_rows = 1 << (fitting.bit_length() - 1)

    def sums(
        self,
        rows: NDArray[Any],
        chosen: NDArray[np.intp],
        detrend: Detrend | None,
        bounds: Bounds,
        table: Array | None = None,
    ) -> Sums:
        """Sum the chosen rows, in the memory of `table` if it is given."""
        table = self.table(len(chosen)) if table is None else table[: len(chosen)]
        total, n_bands = np.zeros(self._bands[-1]), len(self._bands) - 1
        self._add(rows, chosen, detrend, bounds, table, total)
        return Sums(total, table[:, :n_bands], table[:, n_bands:-1], table[:, -1] > 0)

    def table(self, n_rows: int) -> Array:
        return np.empty((n_rows, self._n_sums))

    def _add(
        self,
        rows: NDArray[Any],
        chosen: NDArray[np.intp],
        detrend: Detrend | None,
        bounds: Bounds,
        table: Array,
        total: Array,
    ) -> None:
        n_bands = len(self._bands) - 1
        for start in range(0, len(chosen), self.tile_rows):
            some = slice(start, start + self.tile_rows)
            power = self._periodograms(rows[chosen[some]], detrend)
            bands = np.add.reduceat(power, self._bands[:-1], axis=1, out=table[some, :n_bands])
            octaves = np.add.reduceat(bands, self._groups[:-1], axis=1, out=table[some, n_bands:-1])
            variation = octaves[:, 1:].sum(axis=1)
            table[some, -1] = is_added = (
                (octaves < bounds.highest).all(axis=1)
                & (variation > bounds.least_variation)
                & (variation + octaves[:, 0] > bounds.least_power)
            )
            total += power.sum(axis=0, where=is_added[:, None])

    def _periodograms(self, tile: NDArray[Any], detrend: Detrend | None) -> Array:
        is_single = tile.dtype.kind == "f" and tile.dtype.itemsize <= 4 and detrend is None
        count = min(len(tile) + -len(tile) % _LANES, self.tile_rows)
        padded = np.zeros((count, self._n_samples), np.float32 if is_single else np.float64)
        padded[: len(tile)] = tile
        if detrend is not None:
            remove_trend(padded, None, detrend)
        return np.square(abs(scipy.fft.rfft(padded)[: len(tile)]), dtype=float)


class CompiledSummer(Summer):
    """The same, for one thread. Rows that single precision holds exactly are transformed in it."""

    def __init__(self, n_samples: int) -> None:
        super().__init__(n_samples)
        self._scratch: dict[type, Any] = {}

    def _add(
        self,
        rows: NDArray[Any],
        chosen: NDArray[np.intp],
        detrend: Detrend | None,
        bounds: Bounds,
        table: Array,
        total: Array,
    ) -> None:
        from daskmra.compiled.periodograms import Limits, Scratch, fourier_for, sum_periodograms

        precision = np.float32 if np.can_cast(rows.dtype, np.float32) else np.float64
        if rows.dtype not in (np.int16, precision) or rows.strides[1] != rows.itemsize:
            rows, chosen = np.ascontiguousarray(rows[chosen], precision), np.arange(len(chosen))
        fourier = fourier_for(self._n_samples, precision)
        if precision not in self._scratch:
            self._scratch[precision] = Scratch.of(self._n_samples, fourier, self._n_sums)
        limits = Limits(
            bands=self._bands,
            groups=self._groups,
            highest=bounds.highest + np.zeros(len(self._groups) - 1),
            least_variation=float(bounds.least_variation),
            least_power=float(bounds.least_power),
        )
        offsets = rows.strides[0] * chosen.astype(np.int64)
        n_trends = (None, "constant", "linear").index(detrend)
        scratch = self._scratch[precision]
        sum_periodograms(rows, offsets, n_trends, fourier, limits, scratch, table, total)
