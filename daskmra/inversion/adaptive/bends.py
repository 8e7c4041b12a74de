"""Curves made of a straight line and bends, whose prior learns where the bends are."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from daskmra.inversion.adaptive.splines import Splines
from daskmra.inversion.problem import Array

# The usual size of a bend weighs as much as this share of one that is measured. Less lets a curve
# be stiffer in one place and sharper in another, and learn both from noise.
_USUAL_WEIGHT = 0.2
# Bends share their evidence over this sd, in knots. More is steadier, and blurs a sharp knee.
_NEIGHBOURS = 1.0


def bend_basis(knots: Array, points: Array) -> Array:
    """Return, at `points`, the spline whose slope rises by 1 at each inner knot, from 0."""
    padded = np.concatenate([[2 * knots[0] - knots[1]], knots, [2 * knots[-1] - knots[-2]]])
    splines = Splines(padded - padded[0]).matrix(points - padded[0])
    return splines @ np.maximum(padded[:, None] - knots[1:-1], 0)


def relearned_sd(bends: Array, sd: Array, prior_sd: Array, usual_sd: Array) -> Array:
    """Return the prior sd of each bend, by MacKay's update over it and its neighbours.

    (new sd / usual sd)² = (⟨(bend / usual sd)²⟩ + w) / (⟨γ⟩ + w), where γ = 1 − (sd / prior sd)²
    is how far the data measure a bend, ⟨·⟩ averages over neighbours and w is `_USUAL_WEIGHT`.
    """
    measured = np.clip(1 - (sd / prior_sd) ** 2, 0, 1)
    squares, counts = gaussian_filter1d([(bends / usual_sd) ** 2, measured], _NEIGHBOURS, axis=1)
    return usual_sd * np.sqrt((squares + _USUAL_WEIGHT) / (counts + _USUAL_WEIGHT))
