"""The model of the mean and of the band covariance, and its Gauss–Newton linearisation.

With s = 1 − τ, and e = 2 in the paper's model, let u(s) hold the band sums of s^e g(sk). Then

    mean       = E[s^e g(sk)] + floor
    covariance = (1 + v)·Cov[u] + v·ūūᵀ + diag(noise) + ρ·diag(ū²)

where v is the relative variance of a record's squared gain, and ρ that of its bands one by one.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.linalg import block_diag, cho_solve, solve_triangular

from daskmra.inversion.adaptive.measurements import Measurements, Trust
from daskmra.inversion.adaptive.splines import Splines
from daskmra.inversion.problem import Array

# The unknowns are the spline's coefficients followed by these four. Both moments are smooth in
# η², and flat in η at zero.
N_SCALARS = 4
ETA_SQUARED, FLOOR_SHIFT, GAIN_VARIANCE, SHAPE_VARIANCE = range(-N_SCALARS, 0)

_MAX_RANK = 28
_NEGLIGIBLE_VARIANCE = 4e-4


@dataclass(frozen=True)
class LawTerms:
    """The same expansion in two more unknowns, which change the law's skewness and kurtosis.

    Their unit is the change that sampling M scales would cause.

    Attributes:
        coupling: The curvature between these two and the other unknowns.
    """

    pull: Array
    curvature: Array
    coupling: Array


@dataclass(frozen=True)
class Linearisation:
    """χ²(x + δ) ≈ misfit − 2·pull·δ + δᵀ·curvature·δ, and the residuals at x.

    Attributes:
        average: The signal's part in the mean.
        second_moment: E[uuᵀ], the scale against which a misfit of the covariance is judged.
    """

    unknowns: Array
    curvature: Array
    pull: Array
    misfit: float
    average: Array
    mean_residual: Array
    covariance_residual: Array
    second_moment: Array
    law: LawTerms


class Model:
    """The model at one η, with `nodes_per_scale` quadrature nodes to a unit of s.

    If `aliased`, bin k also receives the power of bin n − k; otherwise a filter has removed it.
    """

    def __init__(
        self, data: Measurements, splines: Splines, eta: float, nodes_per_scale: int, aliased: bool
    ) -> None:
        self._data, self._splines, self._eta = data, splines, eta
        span = np.ptp(splines.dilations.histogram(eta, 32)[0])
        self._n_nodes = 6 + int(span * nodes_per_scale)
        scales, self._weights = splines.dilations.quadrature(eta, self._n_nodes)
        self._aliased = aliased
        self._averaging = self._averaging_matrix(eta)
        self._indices, self._stencil = self._dilation_stencil(scales)
        # Column q is the matrix from coefficients to u(s_q), flattened.
        n_bands = data.band_widths.size
        rows = (
            self._indices + splines.size * np.repeat(np.arange(n_bands), data.band_widths)[:, None]
        )
        self._band_matrices = scipy.sparse.csc_array(
            (self._stencil.ravel(), rows.ravel(), np.arange(len(rows) + 1) * rows[0].size),
            shape=(n_bands * splines.size, len(rows)),
        )

    def linearise(self, unknowns: Array, trust: Trust, *, vary_eta: bool) -> Linearisation:
        data, coefficients = self._data, unknowns[:-N_SCALARS]
        gain, floor = unknowns[GAIN_VARIANCE], data.floor + unknowns[FLOOR_SHIFT]
        spectra = np.einsum("qki,qki->qk", coefficients[self._indices], self._stencil)
        average = self._averaging @ coefficients
        centred, band_mean, covariance = self._band_moments(spectra, self._weights)
        second_moment = covariance + np.outer(band_mean, band_mean)
        signal_part = covariance + gain * second_moment
        diagonal = data.noise_diagonal(floor) + unknowns[SHAPE_VARIANCE] * data.band_power**2
        mean_residual = data.mean - floor - average
        covariance_residual = data.covariance - signal_part - np.diag(diagonal)

        mean_slope, covariance_slope = np.zeros_like(average), np.zeros_like(covariance)
        if vary_eta:
            step = 2e-4 * max(self._eta, 0.01)
            shifted = self._predict(coefficients, math.sqrt(self._eta**2 + step), gain)
            mean_slope = (shifted[0] - average) / step
            covariance_slope = (shifted[1] - signal_part) / step

        # M records sample the law of s imperfectly: each node's weight errs by this much, which
        # moves mean and covariance together. With no noise, that is all the error there is.
        weight_sd = np.sqrt(self._weights * (1 + gain) / data.count)
        mean_by_weight = np.zeros((data.n_bins, weight_sd.size))
        mean_by_weight[data.bins] = (spectra - self._weights @ spectra).T * weight_sd

        # The columns: coefficients, the four scalars, the residual, the nodes' weights.
        scalar_columns = [mean_slope, np.ones(data.n_bins), np.zeros((data.n_bins, 2))]
        jacobian = np.column_stack(
            [self._averaging, *scalar_columns, mean_residual, mean_by_weight]
        )
        jacobian *= data.mean_weights(trust)[:, None]
        matrices = [
            covariance_slope,
            np.diag(data.noise_diagonal_slope(floor)),
            second_moment,
            np.diag(data.band_power**2),
            covariance_residual,
        ]
        # The covariance errs by Σ a_j z_j z_jᵀ, over the nodes' u − ū and any bumps of shape.
        bumps = data.shape_bumps if trust.shape_error else data.shape_bumps[:0]
        vectors = np.vstack([centred, bumps])
        by_weight = (1 + gain) * weight_sd[:, None] * (np.eye(weight_sd.size) - self._weights)
        amounts = block_diag(by_weight, trust.shape_error * np.eye(len(bumps)))
        gram = self._covariance_gram(data.whitener(trust), band_mean, gain, matrices, vectors)
        kept = unknowns.size + 1
        gram[kept:] = amounts @ gram[kept:]
        gram[:, kept:] = gram[:, kept:] @ amounts.T
        gram[: jacobian.shape[1], : jacobian.shape[1]] += jacobian.T @ jacobian

        # Integrate those errors out.
        factor = np.linalg.cholesky(gram[kept:, kept:] + np.eye(len(amounts)))
        absorbed = solve_triangular(factor, gram[kept:, :kept], lower=True)
        errors = cho_solve((factor, True), gram[kept:, kept - 1])
        gram = gram[:kept, :kept] - absorbed.T @ absorbed
        # Another law is one more error in the nodes' weights, but of any size.
        reshapings = np.pad(_reshapings(self._weights), ((0, len(bumps)), (0, 0)))
        left = solve_triangular(factor, reshapings, lower=True)
        return Linearisation(
            unknowns,
            curvature=gram[:-1, :-1],
            pull=gram[:-1, -1],
            misfit=gram[-1, -1] + 2 * np.log(np.diag(factor)).sum(),
            average=average,
            mean_residual=mean_residual - mean_by_weight @ errors[: weight_sd.size],
            covariance_residual=covariance_residual - (vectors.T * (errors @ amounts)) @ vectors,
            second_moment=second_moment,
            law=LawTerms(errors @ reshapings, np.eye(2) - left.T @ left, left.T @ absorbed[:, :-1]),
        )

    def _averaging_matrix(self, eta: float) -> Array:
        bins = np.arange(self._data.n_bins)
        matrix = self._splines.averaging_matrix(bins, eta)
        if self._aliased:
            matrix += self._splines.averaging_matrix(self._data.n_samples - bins, eta)
        return matrix

    def _dilation_stencil(self, scales: Array) -> tuple[NDArray[np.intp], Array]:
        """Return, by node and bin, the coefficients behind s^e g(sk), and their weights."""
        bins = self._data.bins
        sources = np.stack([bins, self._data.n_samples - bins][: 1 + self._aliased], axis=1)
        scales = scales[:, None, None]
        indices, weights = self._splines.stencil(scales * sources)
        shape = (len(scales), bins.size, -1)
        return indices.reshape(shape), weights.reshape(
            shape
        ) * scales**self._splines.dilations.power_exponent

    def _band_moments(self, spectra: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Return u − ū at each node, ū, and Cov[u]."""
        bands = self._data.band_sums(spectra)
        band_mean = weights @ bands
        centred = bands - band_mean
        return centred, band_mean, (centred.T * weights) @ centred

    def _predict(self, coefficients: Array, eta: float, gain: float) -> tuple[Array, Array]:
        """Return the signal's part in the mean and in the covariance, at another η."""
        scales, weights = self._splines.dilations.quadrature(eta, self._n_nodes)
        indices, stencil = self._dilation_stencil(scales)
        spectra = np.einsum("qki,qki->qk", coefficients[indices], stencil)
        _, band_mean, covariance = self._band_moments(spectra, weights)
        average = self._averaging_matrix(eta) @ coefficients
        return average, (1 + gain) * covariance + gain * np.outer(band_mean, band_mean)

    def _covariance_gram(
        self, whitener: Array, band_mean: Array, gain: float, matrices: list[Array], vectors: Array
    ) -> Array:
        """Return the inner products of whitened matrices of bands by bands.

        They are the covariance's derivatives in the coefficients, then `matrices`, then zzᵀ for
        each z in `vectors`, whose first rows are the nodes' u − ū.

        The signal's part has a low rank, with eigenvectors E. The derivative in coefficient i is
        then Y_i Eᵀ + E Y_iᵀ, and no matrix of bands by bands is ever formed for it.
        """
        vectors, band_mean = vectors @ whitener.T, whitener @ band_mean
        centred = vectors[: self._weights.size]
        covariance = (1 + gain) * (centred.T * self._weights) @ centred
        values, basis = np.linalg.eigh(covariance + gain * np.outer(band_mean, band_mean))
        rank = np.clip(np.sum(values > _NEGLIGIBLE_VARIANCE * values[-1]), 1, _MAX_RANK)
        basis = basis[:, -rank:]
        n_bands, size = len(basis), self._splines.size

        mixing = self._weights[:, None] * (((1 + gain) * centred + gain * band_mean) @ basis)
        y = whitener @ (self._band_matrices @ mixing).reshape(n_bands, -1)
        within = (basis.T @ y).reshape(rank, size, rank).transpose(1, 0, 2)
        y = y.reshape(n_bands, size, rank).transpose(1, 0, 2).reshape(size, -1)
        crossed = within.reshape(size, -1) @ within.transpose(0, 2, 1).reshape(size, -1).T

        dense = whitener @ np.stack(matrices) @ whitener.T
        on_basis = np.concatenate([dense @ basis, vectors[:, :, None] * (vectors @ basis)[:, None]])
        mixed = 2 * y @ on_basis.reshape(len(on_basis), -1).T
        flat, quadratic = dense.reshape(len(dense), -1), np.sum(vectors @ dense * vectors, axis=-1)
        others = np.block([[flat @ flat.T, quadratic], [quadratic.T, (vectors @ vectors.T) ** 2]])
        return np.block([[2 * (y @ y.T + crossed), mixed], [mixed.T, others]])


def _reshapings(weights: Array) -> Array:
    """Return the cubic and the quartic that are orthonormal under the law, times √weights."""
    nodes = np.polynomial.legendre.leggauss(weights.size)[0]
    polynomials = np.sqrt(weights)[:, None] * np.polynomial.legendre.legvander(nodes, 4)
    return np.linalg.qr(polynomials)[0][:, 3:]
