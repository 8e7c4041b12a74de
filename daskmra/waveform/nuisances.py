"""Sums over shifts for rows with a gain or a drift of their own, which are integrated out.

Let a = ⟨row, copy⟩ and b = ‖copy‖², both less their parts along the drift. For a normal gain of
mean 1 and variance v, the log likelihood is a − b/2 + v(a − b)²/2d − log(d)/2, with d = 1 + vb.
"""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from daskmra.waveform.grid import Grid
from daskmra.waveform.guide import Guide
from daskmra.waveform.shapes import Complex, Real
from daskmra.waveform.shifts import LEAST_LOG, Spectra, rows_in_a_tile


class NuisanceSummer:
    """Does the work of ShiftSummer, more slowly.

    Attributes:
        moved: As there, with each row weighed by its gain, and corrected so that taking the copy
            away still leaves the residual.
    """

    def __init__(self, grid: Grid, copies: Complex, guide: Guide) -> None:
        self.tile_rows = rows_in_a_tile(grid)
        self.moved = [np.empty((self.tile_rows, n), np.complex64) for n in grid.n_bins]
        self._n_shifts, self._variance = grid.n_shifts, guide.gain_std**2
        self._copies = [
            copy[:n_bins].astype(np.complex64)
            for copy, n_bins in zip(copies, grid.n_bins, strict=True)
        ]
        self._precision = guide.precision.astype(np.float32)
        self._drift = None if guide.drift is None else guide.drift.astype(np.complex64)

    def sum(self, tile: Spectra, *, move: bool) -> tuple[Real, Real]:
        peaks, totals = np.empty((2, len(self._copies), len(tile)))
        for i, copy in enumerate(self._copies):
            rows, whole = tile[:, : copy.size], 2 * abs(copy) ** 2 @ self._precision[: copy.size]
            drift = None if self._drift is None else self._drift[: copy.size]
            tilt = np.float32(0) if drift is None else self._overlaps(i, drift)
            energy = whole - tilt**2
            damping = 1 + self._variance * energy
            overlap = self._overlaps(i, rows)
            surplus = (overlap - energy) * (self._variance / damping)
            # The caller accounts for the whole copy's energy.
            odds = overlap + surplus * (overlap - energy) / 2 + (tilt**2 - np.log(damping)) / 2
            peaks[i] = peak = odds.max(axis=1)
            odds -= peak[:, None]
            np.exp(np.maximum(odds, LEAST_LOG, out=odds), out=odds)
            totals[i] = total = odds.sum(axis=1)
            if move:
                gained = odds * (1 + surplus)
                squared = gained * (1 + surplus) + odds * (self._variance / damping)
                moved = scipy.fft.rfft(gained)[:, : copy.size] * rows
                moved -= (squared.sum(axis=1) - total)[:, None] * copy
                if drift is not None:
                    moved += scipy.fft.rfft(squared * tilt)[:, : copy.size] * drift
                self.moved[i][: len(tile)] = moved
        return peaks + np.log(totals), totals

    def _overlaps(self, scale: int, spectra: Spectra) -> NDArray[np.float32]:
        """Return the inner product with the copy at each shift, in ShiftSummer's order."""
        copy = self._copies[scale]
        products = spectra.conj() * (copy * self._precision[: copy.size])
        return scipy.fft.irfft(products, self._n_shifts[scale], norm="forward")
