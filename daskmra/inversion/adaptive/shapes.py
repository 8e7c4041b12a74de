"""How events that are not exact copies make their bands vary together.

A change of shape moves the power near one frequency, over a width that depends on how long the
changed part lasts. Its relative covariance is a sum of patterns, for each octave and each width.
"""

import math

import numpy as np
from numpy.typing import NDArray

from daskmra.inversion.problem import Array

# In bins. The narrowest leaves bins independent; wider ones than the last would imitate the gain.
_NARROWEST, _WIDTH_RATIO, _MOST_WIDTHS = 0.4, 2.5, 5
# More places follow the variation more closely, and can imitate more of the stretch.
_OCTAVES_APART, _MOST_PLACES = 1.0, 7


def shape_patterns(edges: NDArray[np.int64], power: Array) -> Array:
    """Return relative covariances between the bands with these edges, which hold this power."""
    middles, blur = (edges[:-1] + edges[1:] - 1) / 2, (np.diff(edges) ** 2 - 1) / 12
    centre = max(float(np.average(middles, weights=power + 1e-300)), 2.0)
    octaves = np.log2(middles + centre / 2)
    n_places = int(np.clip(np.ptp(octaves) / _OCTAVES_APART + 1.5, 2, _MOST_PLACES))
    places = np.linspace(octaves[0], octaves[-1] + 1e-9, n_places)
    hats = np.sqrt(np.maximum(1 - abs(octaves - places[:, None]) / (places[1] - places[0]), 0))

    n_widths = math.ceil(math.log(1.5 * centre / _NARROWEST, _WIDTH_RATIO))
    widths = np.geomspace(_NARROWEST, centre, min(n_widths, _MOST_WIDTHS))
    spread = widths[:, None, None] ** 2 + blur + blur[:, None]
    gaps = np.subtract.outer(middles, middles)
    kernels = widths[:, None, None] / np.sqrt(spread) * np.exp(-(gaps**2) / (2 * spread))
    patterns = kernels[:, None] * hats[:, :, None] * hats[:, None, :]
    return patterns.reshape(-1, middles.size, middles.size)
