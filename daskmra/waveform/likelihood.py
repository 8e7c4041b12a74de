"""The likelihood of rows under a waveform, and its gradient: the E-step, in NumPy and SciPy."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from daskmra.waveform.grid import Grid, scales_of
from daskmra.waveform.guide import Guide
from daskmra.waveform.nuisances import NuisanceSummer
from daskmra.waveform.shapes import Real, Stretcher
from daskmra.waveform.shifts import LEAST_LOG, ShiftSummer, Spectra


@dataclass(frozen=True)
class Evidence:
    """Sums over rows.

    Attributes:
        log_likelihood: Relative to that of noise alone.
        gradient: With respect to the samples.
        scatter: The gradient with the rows' signs alternating: a draw of its own noise.
        deviations: For u = (s − 1)/η, the posterior's E[u], E[u²] and E[u]².
        level: The mean of the row.
    """

    count: int
    log_likelihood: float
    gradient: Real
    scatter: Real
    deviations: Real
    level: float


def add_evidence(parts: Sequence[Evidence]) -> Evidence:
    sums: Any = (sum(getattr(part, field.name) for part in parts) for field in fields(Evidence))
    return Evidence(*sums)


def spectra_of(rows: NDArray[Any], guide: Guide) -> Spectra:
    """Transform first and round after, so that a large baseline costs no precision."""
    spectra = scipy.fft.rfft(rows, norm="ortho") / guide.unit
    if guide.drift is not None:
        # Detrending took the noise to be white.
        spectra -= np.outer(
            (spectra @ (2 * guide.precision * guide.drift.conj())).real, guide.drift
        )
    return spectra.astype(np.complex64)


@dataclass(frozen=True)
class Model:
    """Rows are gain·s^p·f((x − t)/s) + Gaussian noise, with t uniform and s drawn from the law."""

    signal: Real
    eta: float
    grid: Grid
    guide: Guide

    def weigh(self, spectra: Spectra, *, with_gradient: bool = True) -> Evidence:
        """Sum the evidence of these rows.

        With c the copy at the scale s and the shift t, and products weighed by the noise's
        precision, a row y adds log Σ p(s, t)·exp(⟨y, c⟩ − ‖c‖²/2) to the log likelihood, and the
        posterior mean of ⟨y − c, ∂c/∂f⟩ to the gradient. `nuisances` adds a gain and a drift.
        """
        grid, n = self.grid, self.guide.n_samples
        scales, n_bins = scales_of(grid.deviations, self.eta), np.array(grid.n_bins)
        in_band = np.arange(n_bins.max()) < n_bins[:, None]
        gains = scales[:, None] ** (1 + self.guide.dilations.amplitude_exponent) * in_band
        stretcher = Stretcher(n, scales, n_bins.max())
        copies = gains * stretcher.apply(self.signal)
        # Each bin stands for its mirror image too.
        weights = 2 * self.guide.precision[: copies.shape[1]]
        summer: ShiftSummer | NuisanceSummer
        if self.guide.gain_std or self.guide.drift is not None:
            summer = NuisanceSummer(grid, copies, self.guide)
        else:
            summer = ShiftSummer(grid, copies * weights / 2)
        log_priors = np.log(grid.probabilities / grid.n_shifts) - abs(copies) ** 2 @ weights / 2

        log_likelihood, squared_means = 0.0, 0.0
        shares = np.zeros((2, len(copies)))
        unshifted = np.zeros((2, *copies.shape), complex)
        for start in range(0, len(spectra), summer.tile_rows):
            tile = spectra[start : start + summer.tile_rows, : copies.shape[1]]
            log_masses, totals = summer.sum(tile, move=with_gradient)
            log_masses += log_priors[:, None]
            peaks = log_masses.max(axis=0)
            posterior = np.exp(np.maximum(log_masses - peaks, LEAST_LOG))
            log_likelihood += float(np.sum(peaks + np.log(posterior.sum(axis=0))))
            posterior /= posterior.sum(axis=0)
            squared_means += float(np.sum((grid.deviations @ posterior) ** 2))
            signs = np.array([np.ones(len(tile)), (-1) ** np.arange(len(tile))])
            shares += signs @ posterior.T
            mixing = ((posterior / totals)[:, None] * signs).astype(np.float32)
            for i, rows in enumerate(summer.moved if with_gradient else []):
                mixed = mixing[i] @ rows[: len(tile)].view(np.float32)
                unshifted[:, i, : rows.shape[1]] += mixed.view(np.complex64)

        gradient, scatter = np.zeros((2, n))
        if with_gradient:
            residuals = weights * (unshifted - shares[..., None] * copies)
            gradient, scatter = (stretcher.adjoint(gains * part) for part in residuals)
        sums = [shares[0] @ grid.deviations, shares[0] @ grid.deviations**2, squared_means]
        level = float(spectra[:, 0].real.sum(dtype=float)) / n**0.5
        return Evidence(
            count=len(spectra),
            log_likelihood=log_likelihood,
            gradient=gradient,
            scatter=scatter,
            deviations=np.array(sums),
            level=level,
        )
