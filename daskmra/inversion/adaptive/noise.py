"""A smooth noise spectrum, and the covariance that cutting rows out of a recording gives it."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from daskmra.inversion.adaptive.bends import bend_basis
from daskmra.inversion.problem import Array

# Knots are even in log frequency, for power laws, and further ones in frequency, for filters. More
# follow a sharper knee, and let the floor take more of a signal.
_KNOTS_PER_E_FOLD, _EVEN_KNOTS, _BINS_PER_EVEN_KNOT = 2.0, 24, 6
# The slope of log power in log frequency usually changes by this much over a factor of e. More
# lets the noise take a broad signal; less makes the signal take a bend of the noise.
_USUAL_BEND = 0.25
# Of the most noise in that octave. More would blunt the covariance under steeply falling noise.
_UNSURE_SHARE = 0.4
# Prior sds of the log floor's level and slope. Less would pull it toward white noise at `unit`;
# they are wide so as to leave both to the data.
_LEVEL_SD, _SLOPE_SD = 10.0, 1.0


@dataclass(frozen=True)
class Colour:
    """A floor unit·exp(basis·x), where x is a level, a slope in log frequency, and then bends.

    Attributes:
        usual_sd: The prior sd of x, before the data have shown where it bends.
        start: The x of a first fit to the mean.
        start_sd: The prior sd that this fit learned.
    """

    unit: float
    basis: Array
    usual_sd: Array
    start: Array
    start_sd: Array

    @classmethod
    def flat(cls, unit: float, n_bins: int) -> "Colour":
        bins = np.arange(n_bins)
        log_frequency = np.log(np.hypot(bins, 1.5) / 1.5)
        even_knots = min(_EVEN_KNOTS, n_bins / _BINS_PER_EVEN_KNOT)
        index = _KNOTS_PER_E_FOLD * log_frequency + even_knots * bins / n_bins
        knots = np.interp(np.linspace(0, index[-1], int(index[-1]) + 1), index, log_frequency)
        basis = np.column_stack([np.ones(n_bins), log_frequency, bend_basis(knots, log_frequency)])
        sd = np.append([_LEVEL_SD, _SLOPE_SD], _USUAL_BEND * np.sqrt(np.gradient(knots)[1:-1]))
        return cls(unit, basis, usual_sd=sd, start=np.zeros(sd.size), start_sd=sd)

    def floor(self, values: Array) -> Array:
        return self.unit * np.exp(np.minimum(self.basis @ values, 50))


def unsure_floor(floor: Array) -> Array:
    """Return the level below which a few odd rows, and not the noise, may set the covariance.

    The screen sums the top octave, so an artefact that it misses can tower over a stopband.
    """
    top = slice(floor.size // 2, None)
    unsure = np.zeros_like(floor)
    unsure[top] = _UNSURE_SHARE * median_filter(floor[top], size=9, mode="nearest").max()
    return unsure


def leakage(floor: Array, n_samples: int, edges: NDArray[np.int64]) -> Array:
    """Return the covariance between bands that noise has because it does not wrap round.

    With r the autocovariance and A(ω) = Σ r(τ) sin ωτ over τ > 0, two bins have the covariance
    ((A − A′)/sin((ω − ω′)/2))² + ((A + A′)/sin((ω + ω′)/2))². It is taken at the bands' middles.
    """
    folded = scipy.fft.irfft(floor, n_samples)[: n_samples // 2 + 1]
    autocovariance = (folded - folded[-1]) / (n_samples - np.arange(folded.size))
    sines = -scipy.fft.rfft(autocovariance, n_samples).imag
    bins, widths = np.arange(floor.size), np.diff(edges)
    middles = (edges[:-1] + edges[1:] - 1) / 2
    half_angle, at_middles = np.pi * middles / n_samples, np.interp(middles, bins, sines)
    covariance = np.zeros((widths.size, widths.size))
    for sign in (1, -1):
        gaps = np.sin(half_angle[:, None] + sign * half_angle)
        sums = at_middles[:, None] + sign * at_middles
        covariance += np.divide(sums, gaps, out=np.zeros_like(gaps), where=abs(gaps) > 1e-9) ** 2
    slope = np.interp(middles, bins, np.gradient(sines)) * n_samples / np.pi
    return covariance * np.outer(widths, widths) + np.diag(widths * (widths - 1) * slope**2)
