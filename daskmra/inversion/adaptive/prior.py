"""The learned Gaussian prior, and the posterior that it gives with a linearised model.

The coefficients are an envelope times a Matérn process, mirrored about zero. The envelope comes
from the last estimate, and the kernel from the marginal likelihood. In a cosine basis every such
kernel is diagonal, so trying another costs one small Cholesky factorisation.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, cholesky, lapack
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize, nnls

from daskmra.inversion.adaptive.likelihood import Linearisation
from daskmra.inversion.problem import Array

# Of the kernel's length. Less lets the envelope keep the last estimate's noise; more rounds edges.
_ENVELOPE_BLUR = 0.2
# Of all the knots. Longer leaves g little more than a multiple of its envelope; shorter lets noise
# into a smooth spectrum.
_LONGEST_KERNEL = 0.3
# Wide, to leave the choice to the data. The decay runs from ν = ½ to a kernel all but Gaussian.
_LOG_VARIANCE_BOUNDS, _LOG_DECAY_BOUNDS = (-8.0, 8.0), (0.0, 3.5)


class Kernel(NamedTuple):
    """A Matérn kernel: its variance, its length in knots, and ν + ½, which sets the smoothness."""

    log_variance: float
    log_length: float
    log_decay: float

    @classmethod
    def rough(cls, size: int) -> "Kernel":
        return cls(
            log_variance=0.0, log_length=math.log(max(size / 40, 1)), log_decay=math.log(1.5)
        )

    def for_intervals(self) -> "Kernel":
        """Widen the kernel by the freedom that the envelope hides.

        The envelope √g stands for g = h², with h stationary. A change of h moves g twice as far
        as a fixed envelope allows, and in finer detail.
        """
        return Kernel(
            log_variance=self.log_variance + math.log(4),
            log_length=self.log_length - math.log(1.2),
            log_decay=self.log_decay,
        )

    def spectrum(self, size: int) -> tuple[Array, Array]:
        """Return the variance of each cosine, and the gradient of its logarithm.

        At the wavenumber κ it is σ²·ℓ·(1 + (κℓ)²/(2d))^(−d) / size, with d = ν + ½; half that at 0.
        """
        decay = math.exp(self.log_decay)
        wavenumber = np.pi * np.arange(size) / size
        ratio = (wavenumber * math.exp(self.log_length)) ** 2 / (2 * decay)
        falloff, share = decay * np.log1p(ratio), decay * ratio / (1 + ratio)
        variances = np.exp(self.log_variance + self.log_length - falloff) / size
        variances[0] /= 2
        return variances, np.stack([np.ones(size), 1 - 2 * share, share - falloff])


def envelope_of(coefficients: Array, sd: Array, kernel: Kernel, exponent: float) -> Array:
    """Return the prior's sd at each knot, up to the kernel's: g**exponent, a little blurred."""
    size, peak = coefficients.size, max(coefficients.max(), 1e-3)
    # The doubt keeps the envelope open near the signal. Far from it, it would let g trade
    # against the noise floor.
    nearby = gaussian_filter1d(coefficients, size / 30, mode="mirror") + 1e-4 * peak
    doubt = 0.3 * np.minimum(sd, nearby)
    blur = max(_ENVELOPE_BLUR * min(math.exp(kernel.log_length), size / 15), 0.7)
    squares = gaussian_filter1d(coefficients**2 + doubt**2, blur, mode="mirror")
    return peak * (squares / peak**2 + 1e-10) ** (exponent / 2)


@dataclass(frozen=True)
class Posterior:
    """A Gaussian over the unknowns, about the most probable ones within their bounds.

    Attributes:
        root: The covariance is rootᵀ·root.
        cost: −2 log of the marginal likelihood, up to a constant.
        freedom: How many parameters the data determine.
    """

    unknowns: Array
    root: Array
    cost: float
    freedom: float

    @property
    def sd(self) -> Array:
        return np.linalg.norm(self.root, axis=0)


@lru_cache(maxsize=2)
def _cosines(size: int) -> Array:
    return np.cos(np.pi * np.outer(np.arange(size), np.arange(size)) / (size - 0.5))


class Inference:
    """A linearised model under a prior whose kernel is still to be chosen."""

    def __init__(
        self, linear: Linearisation, envelope: Array, scalar_mean: Array, scalar_sd: Array
    ) -> None:
        self._size = envelope.size
        self._basis = block_diag(envelope[:, None] * _cosines(self._size), np.diag(scalar_sd))
        self._origin = np.concatenate([np.zeros(self._size), scalar_mean])
        move = self._origin - linear.unknowns
        pull = linear.pull - linear.curvature @ move
        self._misfit = linear.misfit - (linear.pull + pull) @ move
        self._curvature = self._basis.T @ linear.curvature @ self._basis
        self._pull = self._basis.T @ pull

    def best_kernel(self, scalars_used: Array, *starts: Kernel) -> Kernel:
        """Return the kernel of greatest marginal likelihood that these starts lead to."""
        offset = self._kernel_cost(starts[0], scalars_used)[0]

        def cost(values: Array) -> tuple[float, Array]:
            value, gradient = self._kernel_cost(Kernel(*values), scalars_used)
            return value - offset, gradient

        lengths = (-1.5, math.log(_LONGEST_KERNEL * self._size))
        bounds = [_LOG_VARIANCE_BOUNDS, lengths, _LOG_DECAY_BOUNDS]
        options = {"maxfun": 15, "ftol": 3e-3, "gtol": 0.1}
        runs = [
            minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
            for start in starts
        ]
        return Kernel(*min(runs, key=lambda run: run.fun).x)

    def posterior(self, kernel: Kernel, lower: Array | None, scalars_used: Array) -> Posterior:
        """Solve with the unknowns above `lower`, and the unused scalars held at their means.

        In the prior's basis, let χ² = misfit − 2·b·z + zᵀAz and z ~ N(0, V). Before the bounds,
        z = (A + V⁻¹)⁻¹b and cost = misfit − b·z + log det(I + VA).
        """
        variances = np.append(kernel.spectrum(self._size)[0], scalars_used)
        visible = variances * np.diag(self._curvature) > 1e-6
        kept = np.flatnonzero(visible | (variances > 1e-6 * min(variances[0], 1)))
        sd = np.sqrt(variances[kept])
        inverse = self._inverse_factor(kept, sd)
        explained = inverse @ (sd * self._pull[kept])
        root = inverse @ (self._basis[:, kept] * sd).T
        unknowns = self._origin + explained @ root
        cost = self._misfit - explained @ explained - 2 * np.log(np.diag(inverse)).sum()
        if lower is not None:
            move = _shortest_move(root, lower - unknowns)
            unknowns, cost = np.maximum(unknowns + move @ root, lower), cost + move @ move
        freedom = kept.size - np.sum(inverse**2)
        return Posterior(unknowns, root, cost=float(cost), freedom=float(freedom))

    def _inverse_factor(self, kept: NDArray[np.intp], sd: Array) -> Array:
        """Invert the Cholesky factor of the posterior precision, in units of the prior's sd."""
        precision = self._curvature[np.ix_(kept, kept)] * sd * sd[:, None]
        # Rounding in the curvature must not outweigh the prior.
        precision.flat[:: kept.size + 1] += 1 + 1e-12 * np.abs(np.diag(precision))
        return lapack.dtrtri(cholesky(precision, lower=True, check_finite=False), lower=True)[0]

    def _kernel_cost(self, kernel: Kernel, scalars_used: Array) -> tuple[float, Array]:
        variances, log_gradient = kernel.spectrum(self._size)
        variances = np.append(variances, scalars_used)
        influence = variances * np.diag(self._curvature)
        kept = np.flatnonzero(influence >= min(1e-4, influence.max()))
        sd = np.sqrt(variances[kept])
        inverse = self._inverse_factor(kept, sd)
        explained = inverse @ (sd * self._pull[kept])
        by_log_variance = np.zeros(variances.size)
        by_log_variance[kept] = 1 - np.sum(inverse**2, axis=0) - (explained @ inverse) ** 2
        cost = -2 * np.log(np.diag(inverse)).sum() - explained @ explained
        return float(cost), log_gradient @ by_log_variance[: self._size]


def _shortest_move(root: Array, shortfall: Array) -> Array:
    """Return the shortest z with z·root ≥ shortfall, by Lawson and Hanson's reduction to NNLS."""
    sd = np.linalg.norm(root, axis=0)
    free = np.flatnonzero(sd > 0)
    # A little slack spares a smooth prior from meeting hundreds of bounds exactly.
    needed = shortfall[free] / sd[free] - 0.05
    worst = needed.max()
    if worst <= 0:
        return np.zeros(len(root))
    near = needed > -6 - 3 * worst
    system = np.vstack([root[:, free[near]] / sd[free[near]], needed[near] / worst])
    target = np.append(np.zeros(len(root)), 1)
    residual = system @ nnls(system, target, maxiter=50 * system.shape[1])[0] - target
    return -worst * residual[:-1] / residual[-1]
