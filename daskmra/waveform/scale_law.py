"""The law of the scales: one that has a name, or one of any shape."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daskmra.dilations import Dilations
from daskmra.waveform.shapes import Real

# Not tuned: it keeps a scale positive when η grows on a grid made for a smaller one.
LEAST_SCALE = 0.05
# No table is taken further. A law this wide has most of its rows near one end.
_MOST_ETA = 0.7


@dataclass(frozen=True, eq=False)
class ScaleTable:
    """A law of (scale − 1)/η, as its distribution function. It stands in for a `Dilations`."""

    deviations: Real
    below: Real

    @classmethod
    def of(cls, scales: Real, masses: Real) -> "ScaleTable":
        """Take the probability around each of some ascending scales."""
        masses = masses / masses.sum()
        edges = np.interp(np.arange(scales.size + 1) - 0.5, np.arange(scales.size), scales)
        mean = masses @ scales
        std = np.sqrt(masses @ ((scales - mean) ** 2 + np.diff(edges) ** 2 / 12))
        return cls((edges - mean) / std, np.append(0, np.cumsum(masses)))

    @classmethod
    def of_counts(cls, scales: Real, counts: Real, bandwidth: float) -> "ScaleTable":
        """Smooth the counts over the logarithm of the scale."""
        logs = np.log(scales)
        points = np.linspace(logs[0] - 4 * bandwidth, logs[-1] + 4 * bandwidth, 256)
        kernels = np.exp(-0.5 * (np.subtract.outer(points, logs) / bandwidth) ** 2)
        return cls.of(np.exp(points), kernels @ counts)

    @property
    def eta_limit(self) -> float:
        return _MOST_ETA

    def quantile_function(self, eta: float) -> Callable[[Real], Real]:
        def scale_at(probabilities: Real) -> Real:
            return scales_of(np.interp(probabilities, self.below, self.deviations), eta)

        return scale_at


ScaleLaw = Dilations | ScaleTable


def scales_of(deviations: Real, eta: float) -> Real:
    return np.maximum(1 + eta * deviations, LEAST_SCALE)


def typical_scales(law: ScaleLaw, eta: float, count: int) -> Real:
    """Return equally likely scales, ascending."""
    return law.quantile_function(eta)((np.arange(count) + 0.5) / count)
