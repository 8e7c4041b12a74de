"""The measured mean and band covariance, with the weights that their errors earn them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from daskmra.inversion.adaptive.detection import DYNAMIC_RANGE, Detection
from daskmra.inversion.problem import Array, Noise, Spectra
from daskmra.inversion.smoothing import excess_power

# The spline and the quadrature are not exact, so even noise-free data are weighed as if they held
# a floor this high beside the signal (lower if records are few), and varied and erred as below.
_LEAST_NOISE, _MANY_RECORDS = 0.2, 2**14
_LEAST_VARIATION = 0.03
_LEAST_MEAN_ERROR = 3e-4
_LEAST_BAND_VARIATION = 1e-3
_ERROR_EVERYWHERE = 0.01
_BAND_MARGIN = 0.15
_BUMP_WIDTHS = (0.1, 1, 2, 4, 8)
_CHANCE_GAIN = 10.0
_TRIAL_ERRORS = np.append(0, np.geomspace(1e-4, 3, 46))


@dataclass(frozen=True)
class Trust:
    """How far the model is held to the measurements.

    Attributes:
        added_floor: A noise floor that the weights assume on top of the real one.
        mean_share: The share of the mean's information that is used.
        covariance_share: The same for the band covariance.
        mean_error: What the model may miss of the mean, relative to the signal's power.
        covariance_error: The same for the covariance, relative to products of band powers.
        shape_error: The relative variance that changes of shape may add to any run of bands.
    """

    added_floor: float = 0.0
    mean_share: float = 1.0
    covariance_share: float = 1.0
    mean_error: float = 0.0
    covariance_error: float = 0.0
    shape_error: float = 0.0


class Measurements:
    """One summary, in units of the signal's peak, cut to the bands that hold signal."""

    def __init__(self, spectra: Spectra, noise: Noise | None, detection: Detection) -> None:
        self.scale = float(detection.level.max())
        self.count, self.n_samples = spectra.count, spectra.n_samples
        self.n_bins = spectra.mean.size
        self.first_bin = spectra.first_bin
        self.mean, self.floor = spectra.mean / self.scale, detection.floor / self.scale
        self.level = detection.level / self.scale
        self.floor_sd = detection.floor_sd / self.scale
        self._noise_count = math.inf if noise is None else noise.count
        # The bins at zero and Nyquist are real, which doubles their variance.
        self._doubling = 2 / spectra.multiplicity

        excess = excess_power(spectra, detection.floor) / self.scale
        beyond_doubt = excess - 3 * self.floor / math.sqrt(self.count)
        smoothed = gaussian_filter1d(excess, 1.5, mode="mirror")
        self._power = np.maximum(np.maximum(smoothed, beyond_doubt), 0)
        least_noise = _LEAST_NOISE * min(self.count / _MANY_RECORDS, 1) ** 0.125
        self._least_floor = least_noise * _greatest_within_an_octave(self._power)
        # A spline that misses a sharp feature also misses the bins around it.
        self.error_profile = maximum_filter1d(self._power, 5) + _ERROR_EVERYWHERE

        bands = _bands_with_signal(spectra, detection)
        self._edges = spectra.band_edges[bands.start : bands.stop + 1]
        self.bins = np.arange(self._edges[0], self._edges[-1])
        self.band_widths = np.diff(self._edges)
        self.covariance = spectra.band_covariance[bands, bands] / self.scale**2
        self.band_power = self.band_sums(self._power[self.bins])
        self.shape_bumps = _bumps(self.band_power.size) * self.band_power
        self._record_covariance = self._denoised_covariance()

    def band_sums(self, by_bin: Array) -> Array:
        """Sum values on `bins` over each band."""
        return np.add.reduceat(by_bin, self._edges[:-1] - self._edges[0], axis=-1)

    def noise_diagonal(self, floor: Array) -> Array:
        """Return what noise adds to the bands' variances: the sum of floor² + 2·floor·power."""
        squared_floor = floor**2 * (1 - 1 / self._noise_count)
        return self.band_sums((self._doubling * (2 * floor * self.mean - squared_floor))[self.bins])

    def noise_diagonal_slope(self, floor: Array) -> Array:
        return self.band_sums((2 * self._doubling * (self.mean - floor))[self.bins])

    def mean_weights(self, trust: Trust) -> Array:
        """Return 1/sd of each bin of the mean, leaving aside the sampling of the dilations."""
        noise = self._noise_variance(trust.added_floor)
        variance = (
            noise / self.count
            + self._doubling * self.floor**2 / self._noise_count
            + (_LEAST_MEAN_ERROR * self._power) ** 2
            + (trust.mean_error * self.error_profile) ** 2
            + DYNAMIC_RANGE**2
        )
        weights = np.sqrt(trust.mean_share / variance)
        weights[: self.first_bin] = 0
        return weights

    def whitener(self, trust: Trust) -> Array:
        """Return W such that ‖W R Wᵀ‖² is the χ² of a residual R of the band covariance."""
        if self.count < 2:
            return np.zeros_like(self.covariance)
        added = self._noise_variance(trust.added_floor) - self._noise_variance(0)
        one_record = self._record_covariance + np.diag(self.band_sums(added[self.bins]))
        error = one_record * math.sqrt(2 / (self.count - 1) / trust.covariance_share)
        error += np.diag(trust.covariance_error * self.band_power**2)
        return scipy.linalg.lapack.dtrtri(np.linalg.cholesky(error), lower=True)[0]

    def likeliest_trust(self, mean_residual: Array, covariance_residual: Array) -> Trust:
        """Return the model errors that best explain these residuals."""

        def mean_cost(error: float) -> float:
            weights = self.mean_weights(Trust(mean_error=error))[self.first_bin :]
            misfit = np.sum((weights * mean_residual[self.first_bin :]) ** 2)
            return misfit - 2 * np.log(weights).sum()

        whitener = self.whitener(Trust())
        spread, directions = np.linalg.eigh((whitener * self.band_power**2) @ whitener.T)
        whitener = directions.T @ whitener
        squares = (whitener @ covariance_residual @ whitener.T) ** 2

        def covariance_cost(error: float) -> float:
            weights = 1 / (1 + error * np.maximum(spread, 0))
            return weights @ squares @ weights - (weights.size + 1) * np.log(weights).sum()

        return Trust(mean_error=_cheapest(mean_cost), covariance_error=_cheapest(covariance_cost))

    def _noise_variance(self, added_floor: float) -> Array:
        floor = np.maximum(self.floor, self._least_floor) + added_floor
        return self._doubling * floor * (floor + 2 * self._power)

    def _denoised_covariance(self) -> Array:
        sd = np.sqrt(
            self.band_sums(self._noise_variance(0)[self.bins])
            + (_LEAST_VARIATION * self.band_power) ** 2
            + (_LEAST_BAND_VARIATION * max(self.band_power.max(), 1)) ** 2
        )
        # Weights that shared the measurement's noise would bias the fit, so only the
        # eigenvalues beyond those of pure noise (the Marchenko–Pastur edge) are believed.
        values, vectors = np.linalg.eigh(self.covariance / np.outer(sd, sd))
        edge = 1.05 * (1 + math.sqrt(sd.size / self.count)) ** 2
        return (vectors * np.where(values > edge, values, 1)) @ vectors.T * np.outer(sd, sd)


def _bumps(n_bands: int) -> Array:
    """Return Gaussian bumps over the bands, at every place and from one band to many wide."""
    bands = np.arange(n_bands)
    return np.vstack(
        [
            np.exp(-0.5 * ((bands - bands[:: max(int(width), 1), None]) / width) ** 2)
            for width in _BUMP_WIDTHS
        ]
    )


def _cheapest(cost: Callable[[float], float]) -> float:
    """Return the error of least cost, or 0 unless it gains more than chance would."""
    return float(min(_TRIAL_ERRORS, key=lambda error: cost(error) + _CHANCE_GAIN * (error > 0)))


def _greatest_within_an_octave(power: Array) -> Array:
    return np.array([power[max(k // 2 - 1, 0) : 2 * k + 3].max() for k in range(power.size)])


def _bands_with_signal(spectra: Spectra, detection: Detection) -> slice:
    edges, found = spectra.band_edges, np.flatnonzero(detection.found)
    lowest = np.searchsorted(edges, (1 - _BAND_MARGIN) * found[0], side="right") - 1
    start = max(lowest, np.searchsorted(edges, spectra.first_bin))
    stop = min(np.searchsorted(edges, (1 + _BAND_MARGIN) * found[-1] + 2), edges.size - 1)
    if detection.may_alias:
        # Near Nyquist a copy interferes with its own alias, which the model leaves out.
        stop = min(stop, np.searchsorted(edges, (1 - _BAND_MARGIN) * edges[-1], side="right") - 1)
    return slice(int(start), int(max(stop, start + 1)))
