"""What the covariance tells of the noise before any fit: a varying level, and colour.

Gaussian noise of power m makes a bin vary by m², by itself. Where a share of m is signal, the bin
varies by less than that, and what the stretch adds it shares with its neighbours.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, uniform_filter1d

from daskmra.inversion.adaptive.bends import relearned_sd
from daskmra.inversion.adaptive.detection import DYNAMIC_RANGE
from daskmra.inversion.adaptive.noise import Colour, leakage, unsure_floor
from daskmra.inversion.problem import Array, Spectra

# A band is regressed on this many others each side. More remove more signal, and need more rows.
_NEIGHBOURS = 4
# With fewer, the survey says nothing. Lower would take chance for colour or for a varying level.
_LEAST_ROWS = 32
# In standard errors. Each test is made in about a hundred places.
_SIGNIFICANT = 4.0
# A steadier level is ignored, however many rows show it. Less would fit all bands for a trifle.
_LEAST_LEVEL_VARIANCE = 2e-4
# Of power that varies by itself like noise, this share may be a fine signal that was not removed.
_MOST_LEFT_OF_SIGNAL, _MOST_SHARED = 0.6, 0.1
# Noise this far below the peak may have any colour, and does the spectrum no harm.
_FAINT = 1e-3
# The first estimate of a white floor may be this much too high, under a broad signal.
_LEAST_DIP = 0.2
# Of reweighting. Fewer may leave the floor riding on a peak; each costs one small inversion.
_SMOOTHING_ROUNDS = 25
# The spline is not exact; and the signal may be several times the share that shows.
_LEAST_FLOOR_ERROR, _SHARE_ERROR = 0.003, 10.0


@dataclass(frozen=True)
class Survey:
    """The bands' variances, as shares of what Gaussian noise with the same mean would have.

    Attributes:
        level_variance: The relative variance of the noise's power between rows, or 0.
        own: What no other band explains.
        own_sd: Its standard error.
        shared: What the neighbours explain, beyond chance and beyond the level.
    """

    spectra: Spectra
    level_variance: float
    own: Array
    own_sd: Array
    shared: Array

    @classmethod
    def of(cls, spectra: Spectra, lines: Array) -> "Survey":
        """Survey the moments of rows, of whose mean `lines` is known to be steady tones."""
        edges, count = spectra.band_edges, spectra.count
        widths = np.diff(edges)
        rest = np.maximum(spectra.mean - lines, 1e-12 * spectra.mean.max())
        means, tones = (np.add.reduceat(values, edges[:-1]) for values in (rest, lines))
        usable = (edges[:-1] >= max(spectra.first_bin, 1)) & (tones < 0.05 * means)
        usable &= means > DYNAMIC_RANGE * widths * rest[max(spectra.first_bin, 1) :].max()
        usable &= means > np.add.reduceat(unsure_floor(rest), edges[:-1])
        if count < _LEAST_ROWS or usable.sum() < 2 * _NEIGHBOURS:
            return cls(
                spectra,
                level_variance=0.0,
                own=np.ones(widths.size),
                own_sd=np.full(widths.size, np.inf),
                shared=0 * means,
            )

        covariance = _without_leakage(spectra, mean=rest, means=means, usable=usable)
        level, reference = _level_variance(
            covariance / np.outer(means, means), widths, usable, count
        )
        if level:
            with_level = covariance @ (reference / means)
            covariance = covariance - np.outer(with_level, with_level) / (
                with_level @ (reference / means)
            )
        of_noise = 2 / spectra.multiplicity * rest * ((1 + level) * rest + 2 * lines)
        sd = np.sqrt(np.add.reduceat(of_noise, edges[:-1]))
        # A few loud rows carry the covariance, as if there were fewer of them.
        rows = count / (1 + level) ** 4
        own, shared = _split_variances(covariance / np.outer(sd, sd), usable, rows)
        own_sd = np.sqrt((2.5 + 2 / widths) / rows)
        return cls(spectra, level, own, own_sd=np.where(usable, own_sd, np.inf), shared=shared)

    @property
    def sees_most_bands(self) -> bool:
        return bool(np.isfinite(self.own_sd).mean() > 0.5)

    def rejects(self, floor: Array, mean: Array) -> bool:
        """Tell whether `mean` is anywhere below this floor, or above it by what is like noise."""
        excess = np.maximum(mean - floor, 0)
        if self._dips_below(floor, mean):
            return True
        # Were the excess signal, `own` would fall short of 1 by this much.
        shortfall = self._band_sums(excess**2) / self._band_sums(
            (mean + _FAINT * excess.max()) ** 2
        )
        # What a stretch adds to a band's variance could make up for that, so such bands are out.
        stretched = maximum_filter1d(
            np.maximum(self.shared, self.own - 1 - 3 * self.own_sd), size=3
        )
        weights = np.where(stretched > _MOST_SHARED * shortfall, 0, shortfall / self.own_sd**2)
        for width in (1, 5, 17, 2 * weights.size + 1):
            seen, possible = (
                width * uniform_filter1d(weights * values, width, mode="constant")
                for values in (self.own - 1 + shortfall, shortfall)
            )
            chance = _SIGNIFICANT * np.sqrt(np.maximum(possible, 1e-3))
            # Where noise would hardly show, what is seen is chance, however large.
            is_telling = possible > _SIGNIFICANT**2 / 2
            if (is_telling & (seen > np.maximum(chance, _MOST_LEFT_OF_SIGNAL * possible))).any():
                return True
        return False

    def colour_under(self, mean: Array) -> Colour:
        """Fit a smooth floor to `mean`, passing under the signal's bands and under any peak.

        Each round minimises Σ w·(log(mean·(1 − share)/unit) − basis·x)² + ‖x / prior sd‖², where
        `share` is the signal's. It then lowers w where the data stand above the fit.
        """
        mean = np.maximum(mean, 1e-12 * mean.max())
        spectra, colour = self.spectra, Colour.flat(float(np.median(mean)), mean.size)
        share = self.signal_share()
        chance = 2 * (1 + self.level_variance) / spectra.multiplicity / spectra.count
        chance += _LEAST_FLOOR_ERROR**2
        chance[: spectra.first_bin] = np.inf
        target, doubt = np.log(mean * (1 - share) / colour.unit), share / (1 - share)
        prior_sd, fitted = colour.usual_sd, np.full(mean.size, np.nan)
        for _ in range(_SMOOTHING_ROUNDS):
            variance = chance + (np.where(fitted > target, 1, _SHARE_ERROR) * doubt) ** 2
            above = gaussian_filter1d(np.fmax(target - fitted, 0) ** 2 / variance, sigma=1.0)
            weights, scaled = 1 / variance / (1 + (above / 4) ** 2), colour.basis * prior_sd
            covariance = np.linalg.inv((scaled.T * weights) @ scaled + np.eye(prior_sd.size))
            values = prior_sd * (covariance @ (scaled.T @ (weights * target)))
            fitted, sd = colour.basis @ values, prior_sd * np.sqrt(np.diag(covariance))
            bends = relearned_sd(
                values[2:], sd=sd[2:], prior_sd=prior_sd[2:], usual_sd=colour.usual_sd[2:]
            )
            prior_sd = np.append(prior_sd[:2], bends)
        return replace(colour, start=values, start_sd=prior_sd)

    def signal_share(self) -> Array:
        """Return, by bin, a rough share of the mean that is signal; 0 where none shows."""
        weights, squared = 1 / self.own_sd**2, np.zeros(self.own.size)
        for width in (1, 3, 9):
            total, weight = (
                width * uniform_filter1d(values, width, mode="constant")
                for values in (weights * (1 - self.own), weights)
            )
            new = (abs(total) > _SIGNIFICANT * np.sqrt(np.maximum(weight, 1))) & (squared == 0)
            squared[new] = abs(total[new]) / weight[new]
            weights = np.where(new, 0, weights)
        shared = self.shared / np.diff(self.spectra.band_edges)
        # Artefacts that the screen missed make neighbouring bands vary together too.
        squared = np.maximum(squared, np.where(shared > self.spectra.outlier_share, shared, 0))
        share = np.sqrt(np.minimum(squared, 0.9))
        return np.repeat(
            np.maximum(share, 0.3 * maximum_filter1d(share, size=5)),
            np.diff(self.spectra.band_edges),
        )

    def _dips_below(self, floor: Array, mean: Array) -> bool:
        """No signal takes power away, as a high-pass or a notch filter does."""
        spectra = self.spectra
        levels, floors = (self._band_sums(values) for values in (mean, floor))
        chance = np.sqrt(2 / spectra.count / np.diff(spectra.band_edges))
        is_low = levels < floors * (1 - _LEAST_DIP - _SIGNIFICANT * chance) - _FAINT * mean.max()
        return bool(is_low[spectra.band_edges[:-1] >= max(spectra.first_bin, 1)].any())

    def _band_sums(self, by_bin: Array) -> Array:
        return np.add.reduceat(by_bin, self.spectra.band_edges[:-1])


def _without_leakage(spectra: Spectra, mean: Array, means: Array, usable: np.ndarray) -> Array:
    """Subtract as much leakage as the covariance has room for."""
    pattern = leakage(mean, spectra.n_samples, spectra.band_edges)
    pairs = np.triu(np.outer(usable, usable), _NEIGHBOURS)
    scale = np.outer(means, means)[pairs]
    predicted, seen = pattern[pairs] / scale, spectra.band_covariance[pairs] / scale
    strongest = predicted >= np.quantile(predicted, 0.9)
    if np.median(predicted[strongest]) < 1e-3:
        return spectra.band_covariance
    # A varying level also ties distant bands together, but it alone adds to a bin's variance.
    widths = np.diff(spectra.band_edges)
    narrow = usable & (widths <= widths[usable].min() + 1)
    implied = (np.diag(spectra.band_covariance) * widths / means**2 - 1) / (1 + widths)
    level = min(
        np.median(seen[predicted <= np.median(predicted)]), np.quantile(implied[narrow], 0.6)
    )
    excess = seen[strongest] - max(level, 0)
    amount = np.median(excess / predicted[strongest])
    return spectra.band_covariance - np.clip(amount, 0, 5) * pattern


def _level_variance(
    relative: Array, widths: Array, usable: np.ndarray, count: int
) -> tuple[float, Array]:
    """Return what all bands share of their relative covariance, and weights that measure it."""
    pairs = np.triu(np.outer(usable, usable), 2 * _NEIGHBOURS)
    if not pairs.any():
        return 0.0, 0.0 * widths
    weights = np.outer(widths, widths)[pairs]
    level = float(np.quantile(relative[pairs], 0.5, weights=weights, method="inverted_cdf"))
    chance = 1.25 * (1 + max(level, 0)) / math.sqrt(count * weights.sum())
    if level < max(_SIGNIFICANT * chance, _LEAST_LEVEL_VARIANCE):
        return 0.0, 0.0 * widths
    # Signal does not follow the noise's level, so its bands share less.
    typical = np.median(relative[:, usable], axis=1)
    return level, widths * (usable & (typical >= np.median(typical[usable])))


def _split_variances(covariance: Array, usable: np.ndarray, count: float) -> tuple[Array, Array]:
    bands = np.flatnonzero(usable)
    own, shared = np.ones(usable.size), np.zeros(usable.size)
    covariance = covariance[np.ix_(bands, bands)]
    variances = np.maximum(np.diag(covariance), 1e-12)
    distance = abs(np.subtract.outer(np.arange(bands.size), np.arange(bands.size)))
    adjacent, near = distance == 1, (distance > 0) & (distance <= _NEIGHBOURS)
    # A stretch moves neighbouring bands almost alike, so each has about what the two share.
    own[bands] = variances - np.mean(covariance, axis=1, where=adjacent)
    score = np.sum(count * covariance**2 / np.outer(variances, variances), axis=1, where=near)
    is_clear = score > 2 * _NEIGHBOURS + 1.5 * _SIGNIFICANT**2
    shared[bands] = is_clear * np.sqrt(np.mean(covariance**2, axis=1, where=near))
    return own, shared
