"""The model of the mean and of the band covariance, and its Gauss–Newton linearisation.

With s = 1 − τ, and e = 2 in the paper's model, let u(s) hold the band sums of s^e g(sk), and F
those of the floor. Then

    mean       = E[s^e g(sk)] + floor
    covariance = (1 + v)·Cov[u] + v·ūūᵀ + shapes
                 + diag(noise) + c·FFᵀ + κ·(Fūᵀ + ūFᵀ) + λ·leakage

where v is the relative variance of a record's squared gain, c that of its noise's power, and κ the
relative covariance of the two. Unless the shape has patterns of its own, `shapes` is ρ·diag(ū²).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.linalg import cho_solve, solve_triangular

from daskmra.inversion.adaptive.assumptions import (
    ETA_SQUARED,
    EXPONENT_SHIFT,
    FLOOR_SHIFT,
    GAIN_VARIANCE,
    LEAKAGE,
    LEVEL_VARIANCE,
    LEVEL_WITH_GAIN,
    SHAPE_VARIANCE,
    Assumptions,
)
from daskmra.inversion.adaptive.laws import Law
from daskmra.inversion.adaptive.measurements import Measurements, Trust
from daskmra.inversion.adaptive.noise import leakage
from daskmra.inversion.adaptive.splines import Splines
from daskmra.inversion.problem import Array

# The covariance's derivatives in g keep at most this many eigenvectors of the signal's part, and
# none below this share of the largest eigenvalue. Keeping more is more exact, and slower.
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
    floor: Array
    shape_part: Array
    mean_residual: Array
    covariance_residual: Array
    second_moment: Array
    law: LawTerms


class Model:
    """The model at the law and the exponent of `unknowns`, with so many nodes to a unit of s."""

    def __init__(
        self,
        data: Measurements,
        splines: Splines,
        assumptions: Assumptions,
        unknowns: Array,
        nodes_per_scale: int,
    ) -> None:
        self._data, self._splines, self._assumptions = data, splines, assumptions
        self._exponent = assumptions.power_exponent(unknowns)
        self._eta_squared_step = 2e-4 * max(np.sqrt(unknowns[ETA_SQUARED]), 0.01)
        self.law, self._wider_law = assumptions.law_and_neighbour(
            unknowns, self._eta_squared_step, nodes_per_scale
        )
        self._weights = self.law.weights
        self._averaging = self._averaging_matrix(self.law)
        self._indices, self._stencil = self._dilation_stencil(self.law.scales)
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
        data, coefficients = self._data, unknowns[: self._splines.size]
        gain = unknowns[GAIN_VARIANCE]
        spectra = np.einsum("qki,qki->qk", coefficients[self._indices], self._stencil)
        average = self._averaging @ coefficients
        centred, band_mean, covariance = self._band_moments(spectra, self._weights)
        second_moment = covariance + np.outer(band_mean, band_mean)
        signal_part = covariance + gain * second_moment

        # How mean and covariance follow each unknown after the coefficients, then their residuals.
        n_extras, n_bands = self._assumptions.n_extras, band_mean.size
        columns, matrices = (
            np.zeros((n_extras, data.n_bins)),
            np.zeros((n_extras, n_bands, n_bands)),
        )
        floor, noise_part = self._noise_terms(unknowns, band_mean, columns, matrices)
        self._law_terms(spectra, gain, columns, matrices)
        matrices[GAIN_VARIANCE] = second_moment
        matrices[SHAPE_VARIANCE] = np.diag(data.band_power**2)
        if vary_eta:
            wider = self._predict(coefficients, self._wider_law, gain)
            columns[ETA_SQUARED] = (wider[0] - average) / self._eta_squared_step
            matrices[ETA_SQUARED] = (wider[1] - signal_part) / self._eta_squared_step
        # The term κ·(Fūᵀ + ūFᵀ) follows whatever moves ū.
        with_level = unknowns[LEVEL_WITH_GAIN] * data.band_sums(floor[data.bins])
        place = self._assumptions.law_slice
        for index in (ETA_SQUARED, EXPONENT_SHIFT, *range(place.start, place.stop)):
            crossed = np.outer(with_level, data.band_sums(columns[index, data.bins]))
            matrices[index] += crossed + crossed.T
        mean_residual = data.mean - floor - average
        shape_part = unknowns[SHAPE_VARIANCE] * matrices[SHAPE_VARIANCE]
        if (patterns := self._assumptions.shapes) is not None:
            place = self._assumptions.shape_slice
            matrices[place] = patterns * np.outer(data.band_power, data.band_power)
            shape_part = np.tensordot(unknowns[place], matrices[place], 1)
        covariance_residual = data.covariance - signal_part - noise_part - shape_part
        matrices = np.concatenate([matrices, covariance_residual[None]])

        # M records sample the law of s imperfectly: each node's weight errs by this much, which
        # moves mean and covariance together. With no noise, that is all the error there is.
        weight_sd = np.sqrt(self._weights * (1 + gain) / data.count)
        mean_by_weight = np.zeros((data.n_bins, weight_sd.size))
        mean_by_weight[data.bins] = (spectra - self._weights @ spectra).T * weight_sd

        jacobian = np.column_stack([self._averaging, columns.T, mean_residual, mean_by_weight])
        jacobian *= (weights := data.mean_weights(trust)[:, None])
        if trust.shapes is not None:
            jacobian = _whitened(jacobian, data.shape_errors(trust.shapes) * weights)
        # The covariance errs by Σ a_j z_j z_jᵀ, where z is u − ū at each node.
        amounts = (1 + gain) * weight_sd[:, None] * (np.eye(weight_sd.size) - self._weights)
        gram = self._covariance_gram(
            data.whitener(trust),
            common=gain * band_mean + with_level,
            gain=gain,
            matrices=matrices,
            centred=centred,
        )
        kept = unknowns.size + 1
        gram[kept:] = amounts @ gram[kept:]
        gram[:, kept:] = gram[:, kept:] @ amounts.T
        gram[: jacobian.shape[1], : jacobian.shape[1]] += jacobian.T @ jacobian

        if self._assumptions.learns_law:
            row = self._short_copies(unknowns.size)
            gram[:kept, :kept] += np.outer(row, row)

        # Integrate those errors out.
        factor = np.linalg.cholesky(gram[kept:, kept:] + np.eye(len(amounts)))
        absorbed = solve_triangular(factor, gram[kept:, :kept], lower=True)
        errors = cho_solve((factor, True), gram[kept:, kept - 1])
        gram = gram[:kept, :kept] - absorbed.T @ absorbed
        # Another law is one more error in the nodes' weights, but of any size.
        reshapings = _reshapings(self._weights)
        left = solve_triangular(factor, reshapings, lower=True)
        return Linearisation(
            unknowns,
            curvature=gram[:-1, :-1],
            pull=gram[:-1, -1],
            misfit=gram[-1, -1] + 2 * np.log(np.diag(factor)).sum(),
            average=average,
            floor=floor,
            shape_part=shape_part,
            mean_residual=mean_residual - mean_by_weight @ errors,
            covariance_residual=covariance_residual - (centred.T * (errors @ amounts)) @ centred,
            second_moment=second_moment,
            law=LawTerms(
                pull=errors @ reshapings,
                curvature=np.eye(2) - left.T @ left,
                coupling=left.T @ absorbed[:, :-1],
            ),
        )

    def _noise_terms(
        self, unknowns: Array, band_mean: Array, columns: Array, matrices: Array
    ) -> tuple[Array, Array]:
        """Fill in the derivatives in the noise's unknowns. Return the floor and its covariance."""
        data, colour, place = self._data, self._assumptions.colour, self._assumptions.colour_slice
        level, with_gain = unknowns[LEVEL_VARIANCE], unknowns[LEVEL_WITH_GAIN]
        if colour is None:
            columns[FLOOR_SHIFT] = data.floor_shape
            floor = data.floor + unknowns[FLOOR_SHIFT] * data.floor_shape
        else:
            floor = colour.floor(unknowns[place]) / data.scale
            columns[place] = colour.basis.T * floor
        bands = data.band_sums(floor[data.bins])
        by_floor, by_level, by_gain = data.noise_variance_slopes(floor, level, with_gain)
        for index in (FLOOR_SHIFT, *range(place.start, place.stop)):
            change = columns[index, data.bins]
            crossed = np.outer(data.band_sums(change), level * bands + with_gain * band_mean)
            matrices[index] = crossed + crossed.T + np.diag(data.band_sums(by_floor * change))
        crossed = np.outer(bands, band_mean)
        matrices[LEVEL_VARIANCE] = np.outer(bands, bands) + np.diag(data.band_sums(by_level))
        matrices[LEVEL_WITH_GAIN] = crossed + crossed.T + np.diag(data.band_sums(by_gain))
        if data.is_coloured:
            matrices[LEAKAGE] = leakage(floor, data.n_samples, data.edges)
        linear = [LEVEL_VARIANCE, LEVEL_WITH_GAIN, LEAKAGE]
        steady = np.diag(data.band_sums(data.noise_variances(floor)))
        return floor, steady + np.tensordot(unknowns[linear], matrices[linear], 1)

    def _law_terms(self, spectra: Array, gain: float, columns: Array, matrices: Array) -> None:
        """Fill in the derivatives in the exponent and the law's bends, which reweigh the nodes."""
        bands, place = self._data.band_sums(spectra), self._assumptions.law_slice
        by_exponent = self._weights * np.log(self.law.scales)
        changes = [(EXPONENT_SHIFT, by_exponent, 2)]
        changes += [
            (i, self.law.reshapings[:, i - place.start], 1) for i in range(place.start, place.stop)
        ]
        for index, change, in_square in changes:
            columns[index, self._data.bins] = change @ spectra
            crossed = np.outer(change @ bands, self._weights @ bands)
            matrices[index] = (
                in_square * (1 + gain) * (bands.T * change) @ bands - crossed - crossed.T
            )

    def _short_copies(self, n_unknowns: int) -> Array:
        """Return the derivatives, then the residual, of the prior against very short copies."""
        now, wider = (law.weights @ law.implausibility for law in (self.law, self._wider_law))
        row = np.zeros(n_unknowns)
        row[self._assumptions.law_slice] = self.law.implausibility @ self.law.reshapings
        row[ETA_SQUARED] = (wider - now) / self._eta_squared_step
        return np.append(row, -now)

    def _averaging_matrix(self, law: Law) -> Array:
        bins = np.arange(float(self._data.n_bins))
        sources = [bins, self._data.n_samples - bins][: 1 + self._assumptions.aliased]
        matrices = [
            self._splines.averaging_matrix(source, law.edges, law.masses, self._exponent)
            for source in sources
        ]
        return sum(matrices[1:], matrices[0])

    def _dilation_stencil(self, scales: Array) -> tuple[NDArray[np.intp], Array]:
        """Return, by node and bin, the coefficients behind s^e g(sk), and their weights."""
        bins, n_sources = self._data.bins, 1 + self._assumptions.aliased
        sources = np.stack([bins, self._data.n_samples - bins][:n_sources], axis=1)
        scales = scales[:, None, None]
        indices, weights = self._splines.stencil(scales * sources)
        shape = (len(scales), bins.size, -1)
        return indices.reshape(shape), weights.reshape(shape) * scales**self._exponent

    def _band_moments(self, spectra: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Return u − ū at each node, ū, and Cov[u]."""
        bands = self._data.band_sums(spectra)
        band_mean = weights @ bands
        centred = bands - band_mean
        return centred, band_mean, (centred.T * weights) @ centred

    def _predict(self, coefficients: Array, law: Law, gain: float) -> tuple[Array, Array]:
        """Return the signal's part in the mean and in the covariance, under another law."""
        indices, stencil = self._dilation_stencil(law.scales)
        spectra = np.einsum("qki,qki->qk", coefficients[indices], stencil)
        _, band_mean, covariance = self._band_moments(spectra, law.weights)
        average = self._averaging_matrix(law) @ coefficients
        return average, (1 + gain) * covariance + gain * np.outer(band_mean, band_mean)

    def _covariance_gram(
        self, whitener: Array, common: Array, gain: float, matrices: Array, centred: Array
    ) -> Array:
        """Return the inner products of whitened matrices of bands by bands.

        They are the covariance's derivatives in the coefficients, then `matrices`, then zzᵀ for
        each node's z = u − ū in `centred`. `common` is v·ū + κ·F.

        The signal's part has a low rank, with eigenvectors E. The derivative in coefficient i is
        then Y_i Eᵀ + E Y_iᵀ, and no matrix of bands by bands is ever formed for it.
        """
        centred, common = centred @ whitener.T, whitener @ common
        covariance = (1 + gain) * (centred.T * self._weights) @ centred
        values, basis = np.linalg.eigh(covariance + np.outer(common, common) / max(gain, 0.01))
        rank = np.clip(np.sum(values > _NEGLIGIBLE_VARIANCE * values[-1]), 1, _MAX_RANK)
        basis = basis[:, -rank:]
        n_bands, size = len(basis), self._splines.size

        mixing = self._weights[:, None] * (((1 + gain) * centred + common) @ basis)
        y = whitener @ (self._band_matrices @ mixing).reshape(n_bands, -1)
        within = (basis.T @ y).reshape(rank, size, rank).transpose(1, 0, 2)
        y = y.reshape(n_bands, size, rank).transpose(1, 0, 2).reshape(size, -1)
        crossed = within.reshape(size, -1) @ within.transpose(0, 2, 1).reshape(size, -1).T

        dense = whitener @ matrices @ whitener.T
        on_basis = np.concatenate([dense @ basis, centred[:, :, None] * (centred @ basis)[:, None]])
        mixed = 2 * y @ on_basis.reshape(len(on_basis), -1).T
        flat, quadratic = dense.reshape(len(dense), -1), np.sum(centred @ dense * centred, axis=-1)
        others = np.block([[flat @ flat.T, quadratic], [quadratic.T, (centred @ centred.T) ** 2]])
        return np.block([[2 * (y @ y.T + crossed), mixed], [mixed.T, others]])


def _whitened(columns: Array, errors: Array) -> Array:
    """Return (I + errors·errorsᵀ)^(−1/2)·columns."""
    squares, directions = np.linalg.eigh(errors.T @ errors)
    root = np.sqrt(1 + np.maximum(squares, 0))
    patterns = errors @ directions
    return columns - (patterns / (root * (root + 1))) @ (patterns.T @ columns)


def _reshapings(weights: Array) -> Array:
    """Return the cubic and the quartic that are orthonormal under the law, times √weights."""
    return np.linalg.qr(np.sqrt(weights)[:, None] * _polynomials(weights.size))[0][:, 3:]


@cache
def _polynomials(n_nodes: int) -> Array:
    nodes = np.polynomial.legendre.leggauss(n_nodes)[0]
    return np.asarray(np.polynomial.legendre.legvander(nodes, 4), float)
