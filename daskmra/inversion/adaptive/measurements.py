"""The measured mean and band covariance, with the weights that their errors earn them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from daskmra.inversion.adaptive.detection import DYNAMIC_RANGE, Detection
from daskmra.inversion.adaptive.noise import unsure_floor
from daskmra.inversion.problem import Array, Noise, Spectra
from daskmra.inversion.smoothing import excess_power

# The spline and the quadrature are not exact, so even noise-free data are weighed as if they held a
# floor this high beside the signal (lower if records are few). More wastes clean data.
_LEAST_NOISE, _MANY_RECORDS = 0.2, 2**14
# Likewise, a band varies by at least this share of its power, and a bin of the mean errs by this
# share of its own. Less lets the model's own errors steer the fit; more blunts it.
_LEAST_VARIATION = 0.03
_LEAST_MEAN_ERROR = 3e-4
# Of the strongest band, in every band. Less lets empty bands outweigh it; more mutes faint ones.
_LEAST_BAND_VARIATION = 1e-3
# Of the peak. Less makes a misfit in empty bins inflate the error of all; more loosens faint bins.
_ERROR_EVERYWHERE = 0.01
# Not tuned: it keeps an empty band from dividing by zero.
_LEAST_BAND_POWER = 1e-12
# Bands are fitted this share of frequency beyond the signal, and not this near Nyquist if it may
# alias. More takes in faint edges, for more time, and gives up more bands near Nyquist.
_BAND_MARGIN = 0.15
# Of a line's power, this share may be misjudged. More gives up more of the signal beside it.
_LINE_ERROR = 0.05
# A lognormal level of relative variance c makes the covariance err as if F² were (1 + c)³ F².
_IN_COVARIANCE = 3
# A few odd rows move the mean far less than the covariance.
_UNSURE_IN_MEAN = 0.1
# Artefacts missed for each one caught, times the square of their power over the floor's. More gives
# up the broad patterns of the covariance, which tell a broad signal from noise.
_MISSED_ARTEFACTS = 0.7
# A burst some twenty samples long has peaks this share of all bins wide. Allowing more for them
# gives up the detail from which the law is learned.
_BURST_PEAK_WIDTH, _BURST_SHARE = 0.06, 0.25
# The patterns of shape miss this share of themselves, and in every band this share of the strongest
# one. With less, faint bands pull η about; with more, η is left to the peak alone, and is vague.
_SHAPE_ERROR, _SHAPE_ERROR_EVERYWHERE = 0.1, 0.01
# What a model error must save of −2 log likelihood. Less widens the intervals of sound fits by
# chance; more leaves a real misfit out of them.
_CHANCE_GAIN = 10.0
# The model errors tried, a factor of 1.26 apart. A finer grid costs time in proportion.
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
        shapes: What changes of shape add to the covariance, which is then known only roughly.
    """

    added_floor: float = 0.0
    mean_share: float = 1.0
    covariance_share: float = 1.0
    mean_error: float = 0.0
    covariance_error: float = 0.0
    shapes: Array | None = None


class Measurements:
    """One summary, in units of the signal's peak, cut to the bands that hold signal."""

    def __init__(
        self,
        spectra: Spectra,
        noise: Noise | None,
        detection: Detection,
        *,
        lines: Array | None = None,
        level_variance: float = 0.0,
    ) -> None:
        """Take moments whose mean is already free of `lines`, as the floors are."""
        self.scale = float(detection.level.max())
        self.count, self.n_samples = spectra.count, spectra.n_samples
        self.n_bins = spectra.mean.size
        self.first_bin = spectra.first_bin
        self.mean, self.floor = spectra.mean / self.scale, detection.floor / self.scale
        self.level = detection.level / self.scale
        self.lines = np.zeros(self.n_bins) if lines is None else lines / self.scale
        self.level_variance = level_variance
        self.is_coloured = bool(np.ptp(detection.floor) > 0)
        # Under steady white noise the screen misses too little to matter.
        self.hides_artefacts = bool(spectra.outlier_share and (self.is_coloured or level_variance))
        # The bins at zero and Nyquist are real, which doubles their variance.
        self._doubling = 2 / spectra.multiplicity

        self.floor_is_given = noise is not None
        self._noise_count = math.inf if noise is None else noise.count
        self.floor_sd = self._floor_error(detection)
        self.floor_shape = (
            self.floor / self.floor.mean() if self.is_coloured else np.ones(self.n_bins)
        )

        self._power = self._rough_power(spectra, detection)
        unsure = self._unsure_floor(spectra.outlier_share)
        self._least_floor = self._least_assumed_floor(unsure)
        # A spline that misses a sharp feature also misses the bins around it.
        self.error_profile = maximum_filter1d(self._power, size=5) + _ERROR_EVERYWHERE

        bands = _fitted_bands(spectra, detection, all_bands=self.is_coloured or level_variance > 0)
        self.edges = spectra.band_edges[bands.start : bands.stop + 1]
        self.bins = np.arange(self.edges[0], self.edges[-1])
        self.band_widths = np.diff(self.edges)
        self.covariance = spectra.band_covariance[bands, bands] / self.scale**2
        self.band_power = self.band_sums(self._power[self.bins])
        self._record_covariance = self._denoised_covariance()
        self._known_error = self._unmodelled_error(unsure, spectra.outlier_share)

    def band_sums(self, by_bin: Array) -> Array:
        """Sum values on `bins` over each band."""
        return np.add.reduceat(by_bin, self.edges[:-1] - self.edges[0], axis=-1)

    def noise_variances(self, floor: Array, level: float = 0.0) -> Array:
        """Return what noise adds to a bin's variance: if steady, floor² + 2·floor·power."""
        squared = floor**2 * (1 + level + 1 / self._noise_count)
        crossed = floor * (self.mean - floor) + self.lines * self.mean
        return (self._doubling * (squared + 2 * crossed))[self.bins]

    def noise_variance_slopes(self, floor: Array, level: float, with_gain: float) -> Array:
        """Return the derivatives of `noise_variances` in the floor, the level and κ."""
        power = self.mean - floor
        by_floor = 2 * floor * (1 + level) + 2 * (power - floor) * (1 + with_gain)
        return (self._doubling * np.stack([by_floor, floor**2, 2 * floor * power]))[:, self.bins]

    def mean_weights(self, trust: Trust) -> Array:
        """Return 1/sd of each bin of the mean, leaving aside the sampling of the dilations.

        For M records, sd² = (floor² + 2·floor·power)/M, plus what the floor and the model may miss.
        """
        noise = self._noise_variance(trust.added_floor)
        variance = (
            noise / self.count
            + self._doubling * self.floor**2 / self._noise_count
            + (_LEAST_MEAN_ERROR * self._power) ** 2
            + (_LINE_ERROR * self.lines) ** 2
            + (trust.mean_error * self.error_profile) ** 2
            + DYNAMIC_RANGE**2
        )
        weights = np.sqrt(trust.mean_share / variance)
        weights[: self.first_bin] = 0
        return weights

    def whitener(self, trust: Trust) -> Array:
        """Return W such that ‖W R Wᵀ‖² is the χ² of a residual R of the band covariance.

        (WᵀW)⁻¹ = √(2/(M − 1))·C, plus what the model may miss, where C is one record's covariance.
        """
        if self.count < 2:
            return np.zeros_like(self.covariance)
        assumed = self._noise_variance(trust.added_floor, level_power=_IN_COVARIANCE)
        added = assumed - self._noise_variance(added_floor=0)
        one_record = self._record_covariance + np.diag(self.band_sums(added[self.bins]))
        error = one_record * math.sqrt(2 / (self.count - 1) / trust.covariance_share)
        error += self._known_error + np.diag(trust.covariance_error * self.band_power**2)
        if trust.shapes is not None:
            per_bin = trust.shapes / np.sqrt(np.outer(self.band_widths, self.band_widths))
            everywhere = (
                _SHAPE_ERROR_EVERYWHERE * np.linalg.eigvalsh(per_bin)[-1] * self.band_widths
            )
            error += _SHAPE_ERROR * trust.shapes
            error += np.diag(_SHAPE_ERROR**2 * np.diag(trust.shapes) + everywhere)
        return scipy.linalg.lapack.dtrtri(np.linalg.cholesky(error), lower=True)[0]

    def shape_errors(self, shapes: Array) -> Array:
        """Return, as columns, how the mean errs because M records sample the shapes imperfectly."""
        power = np.maximum(self.band_power, _LEAST_BAND_POWER)
        values, directions = np.linalg.eigh(shapes / np.outer(power, power))
        relative = directions * np.sqrt(np.clip(values, 0, None) / self.count)
        errors = np.zeros((self.n_bins, values.size))
        errors[self.bins] = np.repeat(relative, self.band_widths, axis=0)
        return errors * self._power[:, None]

    def likeliest_trust(
        self, trust: Trust, mean_residual: Array, covariance_residual: Array
    ) -> Trust:
        """Return `trust` with the model errors that best explain these residuals."""

        def mean_cost(error: float) -> float:
            weights = self.mean_weights(Trust(mean_error=error))[self.first_bin :]
            misfit = np.sum((weights * mean_residual[self.first_bin :]) ** 2)
            return misfit - 2 * np.log(weights).sum()

        whitener = self.whitener(trust)
        spread, directions = np.linalg.eigh((whitener * self.band_power**2) @ whitener.T)
        whitener = directions.T @ whitener
        squares = (whitener @ covariance_residual @ whitener.T) ** 2

        def covariance_cost(error: float) -> float:
            weights = 1 / (1 + error * np.maximum(spread, 0))
            return weights @ squares @ weights - (weights.size + 1) * np.log(weights).sum()

        return replace(
            trust, mean_error=_cheapest(mean_cost), covariance_error=_cheapest(covariance_cost)
        )

    def _floor_error(self, detection: Detection) -> float:
        """The rows' mean level is itself uncertain, even where the floor was given."""
        level_sd = self.floor[self.first_bin :].mean() * math.sqrt(self.level_variance / self.count)
        return math.hypot(detection.floor_sd / self.scale, level_sd)

    def _rough_power(self, spectra: Spectra, detection: Detection) -> Array:
        """Return the mean less the floor, smoothed except where a peak is beyond doubt."""
        excess = excess_power(spectra, detection.floor) / self.scale
        beyond_doubt = excess - 3 * self.floor / math.sqrt(self.count)
        smoothed = gaussian_filter1d(excess, sigma=1.5, mode="mirror")
        return np.maximum(np.maximum(smoothed, beyond_doubt), 0)

    def _unsure_floor(self, outlier_share: float) -> Array:
        unsure = unsure_floor(self.floor)
        if self.is_coloured and outlier_share:
            # The screen also passes whatever a stretch of the signal might have been.
            return np.maximum(unsure, min(self.level.mean(), self.floor.mean()))
        return unsure

    def _least_assumed_floor(self, unsure: Array) -> Array:
        """Return the floor that the weights assume where the real one is lower."""
        least_noise = _LEAST_NOISE * min(self.count / _MANY_RECORDS, 1) ** 0.125
        beside_signal = least_noise * _greatest_within_an_octave(self._power)
        return np.maximum(beside_signal, _UNSURE_IN_MEAN * unsure)

    def _noise_variance(self, added_floor: float, level_power: int = 1) -> Array:
        floor = np.maximum(self.floor, self._least_floor) + added_floor
        of_level = ((1 + self.level_variance) ** level_power - 1) * self.floor**2
        return self._doubling * (floor * (floor + 2 * (self._power + self.lines)) + of_level)

    def _unmodelled_error(self, unsure: Array, outlier_share: float) -> Array:
        """Return what lines, a few odd rows and missed artefacts may add to the covariance."""
        hidden = self.band_sums(np.maximum(unsure - self.floor, 0)[self.bins])
        error = self._line_error() + np.diag(hidden**2) + np.outer(hidden, hidden)
        return error + self._artefact_error(outlier_share) if self.hides_artefacts else error

    def _line_error(self) -> Array:
        """A line beats with the signal and may vary in height, and the model has neither."""
        lines = self.lines[self.bins]
        beats = self.band_sums(lines * (self._power[self.bins] + _LINE_ERROR * lines))
        return np.diag(beats) + np.outer(self.band_sums(lines), self.band_sums(lines))

    def _artefact_error(self, outlier_share: float) -> Array:
        """Where artefacts were caught, fainter ones were missed. Each has a smooth spectrum."""
        middles = (self.edges[:-1] + self.edges[1:]) / 2 / self.n_bins
        floor = self.band_sums(self.floor[self.bins])
        # A bump or a step spreads over octaves. A short burst has peaks of one width throughout.
        places = (np.log2(middles + 1 / 64), middles / _BURST_PEAK_WIDTH)
        broad, narrow = (np.exp(-(np.subtract.outer(place, place) ** 2)) for place in places)
        kernel = broad + _BURST_SHARE * narrow
        return _MISSED_ARTEFACTS * outlier_share * kernel * np.outer(floor, floor)

    def _denoised_covariance(self) -> Array:
        sd = np.sqrt(
            self.band_sums(self._noise_variance(added_floor=0)[self.bins])
            + (_LEAST_VARIATION * self.band_power) ** 2
            + (_LEAST_BAND_VARIATION * max(self.band_power.max(), 1)) ** 2
        )
        # Weights that shared the measurement's noise would bias the fit, so only the
        # eigenvalues beyond those of pure noise (the Marchenko–Pastur edge) are believed.
        values, vectors = np.linalg.eigh(self.covariance / np.outer(sd, sd))
        edge = 1.05 * (1 + math.sqrt(sd.size / self.count)) ** 2
        return (vectors * np.where(values > edge, values, 1)) @ vectors.T * np.outer(sd, sd)


def _cheapest(cost: Callable[[float], float]) -> float:
    """Return the error of least cost, or 0 unless it gains more than chance would."""
    return float(min(_TRIAL_ERRORS, key=lambda error: cost(error) + _CHANCE_GAIN * (error > 0)))


def _greatest_within_an_octave(power: Array) -> Array:
    return np.array([power[max(k // 2 - 1, 0) : 2 * k + 3].max() for k in range(power.size)])


def _fitted_bands(spectra: Spectra, detection: Detection, *, all_bands: bool) -> slice:
    edges, found = spectra.band_edges, np.flatnonzero(detection.found | all_bands)
    lowest = np.searchsorted(edges, (1 - _BAND_MARGIN) * found[0], side="right") - 1
    start = max(lowest, np.searchsorted(edges, spectra.first_bin))
    stop = min(np.searchsorted(edges, (1 + _BAND_MARGIN) * found[-1] + 2), edges.size - 1)
    if detection.may_alias:
        # Near Nyquist a copy interferes with its own alias, which the model leaves out.
        stop = min(stop, np.searchsorted(edges, (1 - _BAND_MARGIN) * edges[-1], side="right") - 1)
    return slice(int(start), int(max(stop, start + 1)))
