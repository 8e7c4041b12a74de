"""The inner loop: sums over all shifts of a tile of rows, by FFTs in single precision."""

import numpy as np
import scipy.fftpack
from numpy.typing import NDArray

from daskmra.waveform.grid import Grid
from daskmra.waveform.shapes import Complex, Real

Spectra = NDArray[np.complex64]

# Keeps exponentials out of the slow subnormal range.
LEAST_LOG = np.float32(-40)
# A tile's shifts at one scale, over all its rows, and its most rows. Larger tiles make fewer calls;
# smaller ones stay in the cache.
_TILE_SHIFTS = 2**17
_MOST_TILE_ROWS = 256


def rows_in_a_tile(grid: Grid) -> int:
    return min(_MOST_TILE_ROWS, max(4, _TILE_SHIFTS // max(grid.n_shifts) // 4 * 4))


class ShiftSummer:
    """Works in buffers that it reuses, as fresh ones would double the cost. Not thread-safe.

    Attributes:
        moved: For each scale, the last tile's rows moved back by every shift and summed, each
            shift weighed by its likelihood.
    """

    def __init__(self, grid: Grid, filters: Complex) -> None:
        """`filters` holds, for each scale, the copy's spectrum over the noise's variance."""
        self.tile_rows = rows_in_a_tile(grid)
        self._n_shifts = grid.n_shifts
        self._filters = [
            (n_shifts * row[:n_bins]).astype(np.complex64)
            for row, n_bins, n_shifts in zip(filters, grid.n_bins, grid.n_shifts, strict=True)
        ]
        self._buffer = np.zeros(self.tile_rows * (max(grid.n_shifts) + 2), np.float32)
        self.moved = [np.empty((self.tile_rows, n), np.complex64) for n in grid.n_bins]

    def sum(self, tile: Spectra, *, move: bool) -> tuple[Real, Real]:
        """Return log Σ_t exp⟨row, copy at t⟩ by scale and row, and the total weight in `moved`."""
        peaks, totals = np.empty((2, len(self._filters), len(tile)))
        # Conjugate rows give the shifts in reverse, which is what moving the rows back needs.
        mirrored = tile.conj()
        for i, (response, n_shifts) in enumerate(zip(self._filters, self._n_shifts, strict=True)):
            # fftpack works in place on [re 0, re 1, im 1, ...], which is complex if set in by one.
            packed = self._buffer[: len(tile) * (n_shifts + 2)].reshape(len(tile), -1)
            odds, n_bins = packed[:, 1:-1], response.size
            spectra = packed.view(np.complex64)[:, :n_bins]
            np.multiply(mirrored[:, :n_bins], response, out=spectra)
            packed[:, 2 * n_bins :] = 0
            _keep(scipy.fftpack.irfft(odds, overwrite_x=True), odds)
            peaks[i] = peak = odds.max(axis=1)
            # The two spare columns come along, since whole rows are quicker.
            packed -= peak[:, None]
            np.exp(np.clip(packed, LEAST_LOG, 0, out=packed), out=packed)
            if move:
                _keep(scipy.fftpack.rfft(odds, overwrite_x=True), odds)
                totals[i] = odds[:, 0]
                np.multiply(spectra, tile[:, :n_bins], out=self.moved[i][: len(tile)])
            else:
                totals[i] = odds.sum(axis=1)
        return peaks + np.log(totals), totals


def _keep(result: NDArray[np.float32], place: NDArray[np.float32]) -> None:
    if not np.may_share_memory(result, place):
        place[...] = result
