"""Narrow lines in the noise, such as mains hum: tones that do not move with the stretch."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.optimize import nnls
from scipy.special import diric

from daskmra.inversion.problem import Array, Spectra

# A line is fitted over this many bins each side. Wider, and a cubic misses the signal below it.
_REACH = 5
# Below the first bin a line is a drift. Below the second, an event that fills its record has such
# peaks too, so there a line must also vary all but independently of its neighbours.
_LOWEST_BIN, _SAFE_BIN, _MOST_CORRELATION = 2, 8, 0.25
# The fall in χ² that a line must bring: about one false line in 10⁶ spectra of 500 bins.
_LEAST_GAIN = 40.0
# What a line may leave unexplained: chance, and this share of its gain. More admits sharp signal.
_CHANCE_MISFIT, _MOST_LEFT = 20.0, 0.01
# Neighbours that trade this much of their power are a peak that moves with the stretch. More takes
# such a peak for a line; less leaves a wandering line in the signal.
_MOST_TRADE = 0.03
# In bins from the peak, the frequencies tried. Coarser ones leave more of a strong line behind.
_OFFSETS = np.linspace(-0.7, 0.7, 57)
# A frequency that wanders between rows is a mixture of tones this far apart, in bins.
_WANDER = np.array([0, -0.35, 0.35])
# Only the highest peaks are tried. More find the faint end of a comb, and each costs two fits.
_MOST_CANDIDATES = 64


def find_lines(spectra: Spectra) -> Array:
    """Return the power of those peaks of the mean that have the exact shape of a steady tone."""
    mean = spectra.mean
    if mean.size < 4 * _REACH or spectra.count < 2:
        return np.zeros(mean.size)
    sd = (mean + 1e-9 * mean.max()) / np.sqrt(spectra.count)
    background = median_filter(mean, 2 * _REACH + 1, mode="mirror")
    # On a slope, a line need not be a peak of the mean itself.
    sharpness = np.pad(mean[2:-2] - (mean[:-4] + mean[4:]) / 2, 2)
    is_peak = (sharpness == maximum_filter1d(sharpness, size=5)) & (sharpness > 3 * sd)
    is_peak[: max(_LOWEST_BIN, spectra.first_bin + 1)] = False
    peaks = np.flatnonzero(is_peak)
    peaks = peaks[np.argsort(background[peaks] - mean[peaks])][:_MOST_CANDIDATES]
    found: dict[int, Array] = {}
    # A second round fits each line free of the tails of the others.
    for peak in np.tile(peaks, 2):
        found.pop(peak, None)
        if (line := _fit_line(spectra, mean - sum(found.values()), sd, peak)) is not None:
            found[peak] = line
    return np.minimum(sum(found.values(), np.zeros(mean.size)), mean)


def line_positions(power: Array) -> Array:
    """Return where the lines are, in bins: a tone's amplitude falls as one over the distance."""
    root = np.pad(np.sqrt(power), 1)
    peaks = 1 + np.flatnonzero((root[1:-1] > root[:-2]) & (root[1:-1] >= root[2:]))
    sides = np.where(root[peaks + 1] > root[peaks - 1], 1, -1)
    # Between two lines their tails may meet in a ripple, which is not one.
    is_sharp = root[peaks] > 1.5 * root[peaks - sides]
    return (peaks - 1 + sides * root[peaks + sides] / (root[peaks] + root[peaks + sides]))[is_sharp]


def tone_power(positions: Array, bins: np.ndarray, n_samples: int) -> Array:
    """Return the mean periodogram of tones of random phase, each 1 at its own frequency."""
    angles = 2 * np.pi / n_samples * (bins + np.multiply.outer([1, -1], positions)[..., None])
    return (diric(angles, n_samples) ** 2).sum(axis=0)


def _fit_line(spectra: Spectra, mean: Array, sd: Array, peak: int) -> Array | None:
    """Return the power of the line at `peak`, or None if the peak is no steady tone.

    It minimises χ² = ‖(mean − cubic − Σ h_j·tone_j)/sd‖² near the peak, over heights h ≥ 0.
    """
    bins = np.arange(max(peak - _REACH, spectra.first_bin, 1), min(peak + _REACH + 1, mean.size))
    cubics = np.linalg.qr(np.vander(bins - peak, 4) / sd[bins, None])[0]

    def off_the_cubic(values: Array) -> Array:
        scaled = values / sd[bins]
        return scaled - scaled @ cubics @ cubics.T

    target = off_the_cubic(mean[bins])
    tones = off_the_cubic(tone_power(peak + _OFFSETS, bins, spectra.n_samples))
    best = peak + _OFFSETS[np.argmax(tones @ target / np.linalg.norm(tones, axis=1))]
    tones = off_the_cubic(tone_power(best + _WANDER, bins, spectra.n_samples))
    heights, left = nnls(tones.T, target)
    gain = target @ target - left**2
    if gain < _LEAST_GAIN or left**2 > _CHANCE_MISFIT + _MOST_LEFT * gain:
        return None
    power = heights @ tone_power(best + _WANDER, np.arange(mean.size), spectra.n_samples)
    return None if _moves(spectra, power) else power


def _moves(spectra: Spectra, line: Array) -> bool:
    """Tell whether the peak's band and a neighbour take power from one another."""
    power = np.add.reduceat(line, spectra.band_edges[:-1])
    band = int(np.argmax(power))
    near = slice(max(band - 1, 0), band + 2)
    covariance = spectra.band_covariance[near, near]
    mean = np.add.reduceat(spectra.mean, spectra.band_edges[:-1])[near]
    # What the bands gain together, as when the line's height varies, would hide the trade.
    total = covariance.sum(axis=1)
    given_total = covariance - np.outer(total, total) / max(total.sum(), 1e-300)
    squares = 2 * spectra.mean * abs(spectra.mean - line)
    of_noise = np.add.reduceat(squares, spectra.band_edges[:-1])[near]
    sd = np.sqrt(np.diag(covariance))
    shared = abs(covariance - np.diag(sd**2)) / np.maximum(np.outer(sd, sd), 1e-300)
    if np.argmax(line) < _SAFE_BIN and shared.max() > _MOST_CORRELATION:
        return True
    traded = np.trace(given_total) - 1.5 * of_noise.sum()
    return bool(traded > (_MOST_TRADE * mean.sum()) ** 2)
