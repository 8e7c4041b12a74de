"""A Gaussian prior that is local in time and frequency, learned from the rows being fitted.

Several channels are first turned into components, so that the signal lies in few of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter, gaussian_filter1d, maximum_filter1d, median_filter
from scipy.sparse.linalg import LinearOperator, cg

from daskmra.waveform.frame import OVERLAP, Frame
from daskmra.waveform.guide import Guide
from daskmra.waveform.information import Information
from daskmra.waveform.likelihood import Tally
from daskmra.waveform.model import Model, Template
from daskmra.waveform.shapes import Real, filtered
from daskmra.waveform.window import Window

# In units of the estimate's own noise: what a cell must exceed, and the variance left if it fails.
# A higher first or a lower second removes more noise, and more of the signal's faint parts.
_THRESHOLD, _LEAST_VARIANCE = 2.5, 0.03
# In the same units, a power that noise alone all but never reaches.
_CERTAIN = 7.0
# Where the power estimate is zero, the signal may still have this share of its peak.
_UNSEEN_POWER = 1e-3
# A line stands this many times above the median over one part in so many of the sample rate.
_LINE_HEIGHT, _LINE_WIDTH = 3.0, 16


@dataclass(frozen=True, eq=False)
class Prior:
    """The variance of each cell of a frame, and the information that the rows hold about it.

    Attributes:
        basis: Turns channels into components.
        found: The power in each cell of an estimate with no prior, smoothed.
        noise: The part of that which is the estimate's error.
    """

    frame: Frame
    basis: Real
    information: Information
    found: Real
    noise: Real
    in_band: Real
    ceiling: Real | float = np.inf

    @classmethod
    def learn(cls, template: Template, tally: Tally, model: Model) -> "Prior":
        """Give each cell the power that an unregularised step finds there above its noise."""
        information = Information.measured(template, tally, model.window)
        estimate = information.estimate(template.signal, tally.gradient)
        prior = cls.around(template, filtered(estimate, template.in_band), information)
        if model.guide is None:
            return prior
        return replace(prior, ceiling=_ceiling(model.guide, prior.frame, model.window.n_samples))

    @classmethod
    def around(cls, template: Template, estimate: Real, information: Information) -> "Prior":
        basis = _components(template.signal, estimate, information)
        frame = Frame.sparsest(basis[0] @ template.signal)
        errors = (abs(basis @ information.inverse_root) ** 2).sum(axis=2).T
        # What a line leaves in the estimate has but two degrees of freedom, and would often pass
        # for signal. It is turned down to the level beside it.
        beside = median_filter(errors, (1, template.period // _LINE_WIDTH | 1), mode="mirror")
        lineless = np.where(errors > _LINE_HEIGHT * beside, beside, errors)
        components = filtered(basis @ estimate, np.sqrt(lineless / errors))
        noise = frame.expected_power(lineless)[:, None] / frame.at_times(information.seen)[:, None]
        # Smoothed against the noise, which may fall steeply from cell to cell.
        ratios = gaussian_filter(frame.power(components) / noise, (0, 1.5, 1), mode="mirror")
        return cls(frame, basis, information, ratios * noise, noise, template.in_band)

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
        posterior = 1 / (1 / self.noise + 1 / self.variance)

        def precision(values: Real) -> Real:
            signal = values.reshape(shape)
            both = self.information.times(signal) + self.pull(signal)
            return filtered(both, self.in_band).ravel()

        def guess(values: Real) -> Real:
            scaled = self.frame.multiply(inverse.T @ values.reshape(shape), posterior)
            return filtered(inverse @ scaled, self.in_band).ravel()

        matrix, rough = (
            LinearOperator((gradient.size,) * 2, apply, dtype=float) for apply in (precision, guess)
        )
        wanted = filtered(gradient, self.in_band).ravel()
        return cg(matrix, wanted, M=rough, rtol=1e-3, maxiter=30)[0].reshape(shape)


def denoised(template: Template, mean: Real, n_rows: float, window: Window) -> Template:
    """Return the template of rows that hold it unmoved: what stands above their mean's noise."""
    spectrum = n_rows * window.prepare(mean[None]).spectra[0].astype(complex)
    gradient = np.roll(scipy.fft.irfft(spectrum, window.period, norm="ortho"), window.period // 2, -1)
    information = Information.if_aligned(template, n_rows, window)
    # The rows' offsets are unknown, so the likelihood says nothing of the mean's.
    level = mean - np.median(mean, axis=-1, keepdims=True)
    offset = np.ones(window.period) * (level - window.without_trends(level[None])[0]).mean(-1)[:, None]
    estimate = information.estimate(offset, gradient)
    template = replace(template, signal=estimate)
    # The second round chooses its frame and its band for a cleaner signal.
    for _ in range(2):
        prior = Prior.around(template, estimate, information)
        signal = prior.spread(information.times(estimate))
        template = replace(template, signal=signal, band=band_for(prior))
    return replace(template, signal=filtered(template.signal, template.in_band))


def band_for(prior: Prior) -> float:
    """Leave an octave above what is certain, in which more may be found."""
    return min(2 * prior.reach, 0.5)


def _components(signal: Real, estimate: Real, information: Information) -> Real:
    """Return the basis in which the noise is white and the estimate orthogonal, largest first.

    Both are weighed toward the frequencies that hold the signal.
    """
    if len(signal) == 1:
        return np.ones((1, 1))
    root = information.root
    known, found = (scipy.fft.rfft(part).T[..., None] for part in (signal, estimate))
    held, whole = (
        gaussian_filter1d((abs(root @ part) ** 2).sum(axis=(1, 2)), 2) + 1e-12
        for part in (known, found)
    )
    precision = np.average((root.conj().mT @ root).real, axis=0, weights=held)
    whitening = np.linalg.cholesky(precision).T
    kept = whitening @ (np.sqrt(np.minimum(held / whole, 1)) * found[..., 0].T)
    return np.linalg.eigh((kept @ kept.conj().T).real)[1][:, ::-1].T @ whitening


def _ceiling(guide: Guide, frame: Frame, n_samples: int) -> Real:
    """No cell holds more than all the power at its frequency."""
    cells = n_samples / frame.length
    power = maximum_filter1d(guide.power, int(4 * cells) + 1)
    return 4 * cells * frame.at_frequencies(power + _UNSEEN_POWER * power.max(), n_samples)
