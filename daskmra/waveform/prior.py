"""A Gaussian prior that is local in time and frequency, learned from the rows being fitted.

Several channels are first turned into components, so that the signal lies in few of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter, gaussian_filter1d, maximum_filter1d
from scipy.sparse.linalg import LinearOperator, cg

from daskmra.waveform.frame import OVERLAP, Frame
from daskmra.waveform.guide import Guide
from daskmra.waveform.likelihood import Tally
from daskmra.waveform.model import Model, Template
from daskmra.waveform.shapes import Complex, Real, filtered, mixed
from daskmra.waveform.window import Window

# In units of the estimate's own noise: what a cell must exceed, and the variance left if it fails.
# A higher first or a lower second removes more noise, and more of the signal's faint parts.
_THRESHOLD, _LEAST_VARIANCE = 2.5, 0.03
# In the same units, a power that noise alone all but never reaches.
_CERTAIN = 7.0
# Where the power estimate is zero, the signal may still have this share of its peak.
_UNSEEN_POWER = 1e-3
# The signal-to-noise ratio at which a row's shift and scale begin to be certain.
_ALIGNING_SNR = 50.0
# What no row sees is held to 0 as if this share of them saw it.
_LEAST_COVERAGE = 0.03


@dataclass(frozen=True, eq=False)
class Prior:
    """The variance of each cell of a frame, and the information that the rows hold about it.

    Attributes:
        basis: Turns channels into components.
        information: For each frequency, between the components, where all rows see the signal.
        coverage: The share of that at each time.
        found: The power in each cell of an estimate with no prior, smoothed.
    """

    frame: Frame
    basis: Real
    information: Complex
    coverage: Real
    found: Real
    in_band: Real
    ceiling: Real | float = np.inf

    @classmethod
    def learn(cls, template: Template, tally: Tally, model: Model) -> "Prior":
        """Give each cell the power that an unregularised step finds there above its noise."""
        coverage = _coverage(template, model.window)
        information = _information(template, tally, model.window, float(coverage.mean()))
        step = mixed(tally.gradient, template.in_band[:, None, None] * np.linalg.inv(information))
        prior = cls.around(template, template.signal + step / coverage, information, coverage)
        if model.guide is None:
            return prior
        return replace(prior, ceiling=_ceiling(model.guide, prior.frame, model.window.n_samples))

    @classmethod
    def around(
        cls, template: Template, estimate: Real, information: Complex, coverage: Real
    ) -> "Prior":
        basis = _components(template.signal, estimate, information)
        frame, inverse = Frame.sparsest(basis[0] @ template.signal), np.linalg.inv(basis)
        found = frame.power(basis @ estimate)
        return cls(
            frame=frame,
            basis=basis,
            information=inverse.T @ frame.at_frequencies(information, template.period) @ inverse,
            coverage=frame.at_times(coverage)[:, None],
            found=gaussian_filter(found, sigma=(0, 1.5, 1.0), mode="mirror"),
            in_band=template.in_band,
        )

    @cached_property
    def noise(self) -> Real:
        """The power that noise alone leaves in each cell of `found`."""
        return _diagonal(np.linalg.inv(self.information)) / self.coverage

    @cached_property
    def variance(self) -> Real:
        excess = np.maximum(self.found - _THRESHOLD * self.noise, _LEAST_VARIANCE * self.noise)
        return np.minimum(excess, self.ceiling)

    @property
    def freedom(self) -> float:
        """The effective number of parameters."""
        in_band = self.frame.at_frequencies(self.in_band, self.frame.n_samples)
        return float(np.sum(in_band * self.variance / (self.variance + self.noise))) * 2 / OVERLAP

    @property
    def reach(self) -> float:
        """The highest frequency at which the signal is beyond doubt, in cycles a sample."""
        is_certain = (self.found > _CERTAIN * self.noise).any(axis=(0, 1))
        return float(self.frame.frequencies[is_certain].max(initial=0) + 1 / self.frame.length)

    def pull(self, signal: Real) -> Real:
        """Apply the prior's precision."""
        return self.basis.T @ self.frame.multiply(self.basis @ signal, 1 / self.variance)

    def spread(self, gradient: Real) -> Real:
        """Apply the posterior's covariance, (information + 1/variance)⁻¹, within the band."""
        inverse, shape = np.linalg.inv(self.basis), gradient.shape
        diagonal = _diagonal(self.information) * self.coverage + 1 / self.variance

        def precision(components: Real) -> Real:
            cells = self.frame.analyse(components.reshape(shape))
            cells = self._informed(cells) + cells / self.variance
            return filtered(self.frame.synthesise(cells), self.in_band).ravel()

        def guess(components: Real) -> Real:
            scaled = self.frame.multiply(components.reshape(shape), 1 / diagonal)
            return filtered(scaled, self.in_band).ravel()

        matrix, rough = (
            LinearOperator((gradient.size,) * 2, f, dtype=float) for f in (precision, guess)
        )
        wanted = filtered(inverse.T @ gradient, self.in_band).ravel()
        return inverse @ cg(matrix, wanted, M=rough, rtol=1e-3, maxiter=30)[0].reshape(shape)

    def shrink(self, estimate: Real) -> Real:
        """Return the posterior mean, given an estimate with no prior."""
        cells = self._informed(self.frame.analyse(self.basis @ estimate))
        return self.spread(self.basis.T @ self.frame.synthesise(cells))

    def _informed(self, cells: Complex) -> Complex:
        if len(self.basis) == 1:
            return cells * (self.information[:, 0, 0].real * self.coverage)
        by_frequency = np.ascontiguousarray(np.moveaxis(cells, (-1, -3), (0, 1)))
        product = self.information @ by_frequency.reshape(*by_frequency.shape[:2], -1)
        return np.moveaxis(product.reshape(by_frequency.shape), (0, 1), (-1, -3)) * self.coverage


def denoised(template: Template, window: Window, n_rows: float) -> Template:
    """Take the template's signal for a plain mean of rows, and keep what stands above the noise."""
    estimate, coverage = template.signal, _coverage(template, window)
    information = n_rows * _smooth_precision(template, window)
    # The second round chooses its frame and its band for a cleaner signal.
    for _ in range(2):
        prior = Prior.around(template, estimate, information, coverage)
        template = replace(template, signal=prior.shrink(estimate), band=band_for(prior))
    return replace(template, signal=filtered(template.signal, template.in_band))


def band_for(prior: Prior) -> float:
    """Leave an octave above what is certain, in which more may be found."""
    return min(2 * prior.reach, 0.5)


def _diagonal(matrices: Complex) -> Real:
    return np.einsum("fcc->cf", matrices).real[:, None]


def _coverage(template: Template, window: Window) -> Real:
    return np.maximum(template.coverage(window.n_samples)[1].mean(axis=0), _LEAST_COVERAGE)


def _smooth_precision(template: Template, window: Window) -> Complex:
    width = max(template.band * template.period / 24, 0.1)
    return gaussian_filter1d(window.precision, width, axis=0, mode="mirror")


def _information(template: Template, tally: Tally, window: Window, coverage: float) -> Complex:
    """Return Fisher's information in each bin, which is the variance of the gradient."""
    if_aligned = max(tally.count, 1.0) * _smooth_precision(template, window)
    scatter = scipy.fft.rfft(tally.scatter, norm="ortho").T
    shares = np.vecdot(scatter, np.linalg.solve(if_aligned, scatter[..., None])[..., 0]).real
    width = max(template.band * template.period / 24, 4)
    measured = gaussian_filter1d(shares, width, mode="mirror") / (coverage * scatter.shape[1])
    # Rows with next to no noise scatter less than the model supposes.
    snr = window.snr(template.signal)
    least = max((snr / (snr + _ALIGNING_SNR)) ** 2, 1e-6)
    return np.clip(measured, least, 1)[:, None, None] * if_aligned


def _components(signal: Real, estimate: Real, information: Complex) -> Real:
    """Return the basis in which the noise is white and the estimate orthogonal, largest first.

    Both are weighed toward the frequencies that hold the signal.
    """
    if len(signal) == 1:
        return np.ones((1, 1))
    known, found = (scipy.fft.rfft(part).T[..., None] for part in (signal, estimate))
    held, whole = (
        gaussian_filter1d((part.conj().mT @ information @ part).real.ravel(), 2) + 1e-12
        for part in (known, found)
    )
    noise = np.linalg.inv(np.average(information.real, axis=0, weights=held))
    whitening = np.linalg.inv(np.linalg.cholesky(noise))
    kept = whitening @ (np.sqrt(np.minimum(held / whole, 1)) * found[..., 0].T)
    return np.linalg.eigh((kept @ kept.conj().T).real)[1][:, ::-1].T @ whitening


def _ceiling(guide: Guide, frame: Frame, n_samples: int) -> Real:
    """No cell holds more than all the power at its frequency."""
    cells = n_samples / frame.length
    power = maximum_filter1d(guide.power, int(4 * cells) + 1)
    return 4 * cells * frame.at_frequencies(power + _UNSEEN_POWER * power.max(), n_samples)
