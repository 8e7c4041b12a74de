"""A first look at the mean: the noise floor, and where the signal stands clear of it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, uniform_filter1d
from scipy.special import ndtri

from daskmra.inversion.problem import Array, Noise, Spectra
from daskmra.inversion.smoothing import excess_power

# For a whole spectrum of pure noise. Higher finds fainter signals, and fits noise more often.
_FALSE_ALARM_RATE = 1e-3
# More segments find a narrower quiet stretch, and each measures the floor less well.
_FLOOR_SEGMENTS = 8
# Of the peak. Less doubles the search and drops the last bands more often; more ignores aliasing.
_NEGLIGIBLE_AT_NYQUIST = 0.02
# Power this far below the peak is not worth resolving, even with no noise at all.
DYNAMIC_RANGE = 1e-5


@dataclass(frozen=True)
class Detection:
    """What a scan of the mean with windows of every width finds.

    Attributes:
        floor: The noise floor by bin, given or roughly estimated.
        floor_sd: How far an estimated floor may be off; 0 if it was given.
        found: The bins that hold signal. None does if there is no signal.
        level: A rough, noise-free copy of the mean less the floor.
        limit: By bin, the power that would have been found had it filled that bin alone.
    """

    floor: Array
    floor_sd: float
    found: NDArray[np.bool_]
    level: Array
    limit: Array

    @property
    def may_alias(self) -> bool:
        """Whether compressed copies may reach beyond Nyquist."""
        last_bins = self.level[-max(self.level.size // 10, 1) :]
        return bool(last_bins.max() > _NEGLIGIBLE_AT_NYQUIST * self.level.max())


def detect(spectra: Spectra, noise: Noise | None) -> Detection:
    """Test windows of every width for power above the floor.

    A window that averages n exponential variables, and exceeds the floor by the share r, has
    Wilson and Hilferty's score z = 3√n·(∛(1 + r) − 1 + 1/(9n)), which is nearly normal in noise.
    """
    n_bins = spectra.mean.size
    floor, floor_sd = _flat_floor(spectra) if noise is None else (noise.floor, 0.0)
    excess = excess_power(spectra, floor)
    yardstick = floor + DYNAMIC_RANGE * np.abs(excess).max()
    records = 1 / (1 / spectra.count + (0 if noise is None else 1 / noise.count))
    exponentials = records * spectra.multiplicity / 2
    exponentials[: spectra.first_bin] = 0
    threshold = -ndtri(_FALSE_ALARM_RATE / (2 * n_bins))

    found, level = np.zeros(n_bins, bool), np.zeros(n_bins)
    for width in 2 ** np.arange(1, int(math.log2(n_bins))) - 1:
        # What narrower windows found is left out, or it would spread over the whole axis.
        rest = np.where(found, 0, excess)
        shape = np.maximum(width * uniform_filter1d(exponentials, width, mode="constant"), 1e-3)
        total = width * uniform_filter1d(exponentials * rest / yardstick, width, mode="constant")
        # The cube root makes a mean of exponential variables nearly normal, however few.
        score = (np.cbrt(1 + total / shape) - 1 + 1 / (9 * shape)) * 3 * np.sqrt(shape)
        new = (score > threshold) & (shape > 0.1) & ~found
        level[new] = (total / shape * yardstick)[new]
        found |= maximum_filter1d(new, width // 2 | 1)
    level[: spectra.first_bin] = level[spectra.first_bin]
    limit = floor * ((1 + threshold / (3 * math.sqrt(records))) ** 3 - 1)
    return Detection(floor, floor_sd, found, level=gaussian_filter1d(level, sigma=1.0), limit=limit)


def _flat_floor(spectra: Spectra) -> tuple[Array, float]:
    """Average the quietest stretches of the mean, which need not be its tail."""
    fitted = spectra.mean[spectra.first_bin :]
    segments = np.array_split(fitted, min(_FLOOR_SEGMENTS, fitted.size))
    levels = np.array([segment.mean() for segment in segments])
    relative_error = 1 / math.sqrt(spectra.count * segments[-1].size)
    lowest, next_lowest = np.sort(levels)[:2]
    floor = levels[levels <= lowest * (1 + 5 * relative_error)].mean()
    # Where the mean has not levelled off, the floor may lie well below its lowest point.
    return np.full(spectra.mean.size, floor), max(floor * relative_error, next_lowest - lowest)
