"""Where to put the spline's knots."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from daskmra.inversion.problem import Array

# A periodogram has no detail finer than half a bin.
_MOST_KNOTS_PER_BIN = 2
# Of the density on the signal, at most. More takes knots from it; less blurs what was not detected.
_DENSITY_OUTSIDE = 0.1
# Knots stay dense for up to twice this beyond the signal, in warped frequency. More thins them on
# the signal; less leaves its edges coarse.
_MARGIN = 0.08
# The grid on which the density is laid. It need only be several times finer than the knots.
_STEPS = 4000


def place_knots(support: NDArray[np.bool_], centre: float, top: float, count: int) -> Array:
    """Return at most `count` knots from 0 to `top`, dense on the bins marked in `support`.

    A dilation blurs each frequency in proportion to itself, so the spacing is even below the
    signal's `centre` and geometric above it.
    """
    warped, step = np.linspace(0, np.arcsinh(top / centre), _STEPS, retstep=True)
    frequency = centre * np.sinh(warped)
    marked_so_far = np.interp(
        frequency + 0.5, np.arange(support.size + 1), np.cumsum([0, *support])
    )
    inside = (np.gradient(marked_so_far) > 0).astype(float)
    margin = max(int(min(_MARGIN, 0.3 * inside.sum() * step + 3 / centre) / step), 1)
    inside = gaussian_filter1d(maximum_filter1d(inside, 4 * margin + 1), margin / 1.5)
    density = inside + _DENSITY_OUTSIDE * min(1, 3 * inside.mean())
    knots_per_step = np.minimum(
        density * count / density.sum(), _MOST_KNOTS_PER_BIN * np.gradient(frequency)
    )
    index = np.cumsum(knots_per_step) - knots_per_step[0]
    return np.interp(np.linspace(0, index[-1], int(index[-1]) + 1), index, frequency)
