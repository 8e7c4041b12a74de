"""The hidden spectrum as a cubic spline, and the exact average of its dilations."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from daskmra.dilations import Dilations
from daskmra.inversion.problem import Array

# The four uniform cubic B-splines over an interval, as coefficients of 1, t, t² and t³.
_B_SPLINES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
# Three Gauss points integrate ω² times a cubic exactly.
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
_ALMOST_ZERO = 1e-6
_HISTOGRAM_PIECES = 32


class Splines:
    """Even functions g(ω) = Σ c_j B(z(ω) − j), where z counts the knots up to ω.

    The B-splines are positive, so coefficients that are not negative give a g that is not.
    """

    def __init__(self, knots: Array, dilations: Dilations) -> None:
        self.knots, self.dilations = knots, dilations
        self.size = knots.size
        whole_intervals = self._scatter(*self._integrals(knots[:-1], knots[1:]))
        self._up_to_knot = np.vstack([np.zeros(self.size), np.cumsum(whole_intervals, axis=0)])

    def stencil(self, positions: Array) -> tuple[NDArray[np.intp], Array]:
        """Return the four coefficients that each position depends on, and their weights."""
        z = np.interp(positions, self.knots, np.arange(self.size))
        below = z.astype(np.intp)
        t = z - below
        square = t * t
        weights = np.stack([np.ones_like(t), t, square, square * t], axis=-1) @ _B_SPLINES.T
        neighbours = np.abs(np.arange(self.size)[:, None] + np.arange(-1, 3))
        return np.minimum(neighbours, self.size - 1).take(below, axis=0), weights

    def evaluate(self, coefficients: Array, positions: Array) -> Array:
        indices, weights = self.stencil(positions)
        return np.einsum("...i,...i->...", coefficients[indices], weights)

    def matrix(self, positions: Array) -> Array:
        """Return the matrix from coefficients to values at `positions`."""
        return self._scatter(*self.stencil(positions))

    def averaging_matrix(self, bins: NDArray[np.intp], eta: float) -> Array:
        """Return the matrix from coefficients to g_η(k) = E[s^e g(sk)].

        Where the density of s is constant, that is a difference of ∫ ω^e g(ω) dω from zero. So
        each step in the law's histogram adds one such integral, and no detail of g is missed.
        """
        scales, masses = self.dilations.histogram(max(eta, _ALMOST_ZERO), _HISTOGRAM_PIECES)
        drops = -np.diff(masses / np.diff(scales), prepend=0, append=0)
        k = np.maximum(bins, _ALMOST_ZERO)[:, None]
        factors, ends = drops / k ** (self.dilations.power_exponent + 1), k * scales
        below = np.searchsorted(self.knots, ends, side="right") - 1
        indices, weights = self._integrals(self.knots[below], ends)
        rows = np.arange(0, below.size + 1, scales.size)
        to_knots = csr_array((factors.ravel(), below.ravel(), rows), shape=(bins.size, self.size))
        beyond_knots = self._scatter(indices, weights * factors[..., None, None])
        return to_knots @ self._up_to_knot + beyond_knots

    def _integrals(self, starts: Array, ends: Array) -> tuple[NDArray[np.intp], Array]:
        """Return the stencil of ∫ ω^e g(ω) dω, over spans with no knot inside."""
        half = (ends - starts)[..., None] / 2
        points = starts[..., None] + half * (1 + _GAUSS_POINTS)
        indices, weights = self.stencil(points)
        factors = half * _GAUSS_WEIGHTS * points**self.dilations.power_exponent
        return indices, weights * factors[..., None]

    def _scatter(self, indices: NDArray[np.intp], weights: Array) -> Array:
        n_rows = len(indices)
        cells = indices.reshape(n_rows, -1) + self.size * np.arange(n_rows)[:, None]
        summed = np.bincount(cells.ravel(), weights.ravel(), minlength=n_rows * self.size)
        return np.asarray(summed, float).reshape(n_rows, self.size)
