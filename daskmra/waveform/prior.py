"""A Gaussian prior that is local in time and frequency, learned from the rows being fitted."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter, maximum_filter1d
from scipy.sparse.linalg import LinearOperator, cg

from daskmra.waveform.guide import Guide
from daskmra.waveform.likelihood import Evidence
from daskmra.waveform.shapes import Real, filtered

# Windows over each sample. More cost time; with fewer than 3, this frame is not tight.
_OVERLAP = 4
# In units of the estimate's own noise: what a cell must exceed, and the variance left if it fails.
# A higher first or a lower second removes more noise, and more of the signal's faint parts.
_THRESHOLD, _LEAST_VARIANCE = 2.5, 0.03
# Where the power estimate is zero, the signal may still have this share of its peak.
_UNSEEN_POWER = 1e-3
# The signal-to-noise ratio at which a row's shift and scale begin to be certain.
_ALIGNING_SNR = 50.0


class Frame:
    """A tight frame of overlapping windows, in which white noise of variance 1 has power 1."""

    def __init__(self, n_samples: int, hop: int) -> None:
        self.n_samples, self.length = n_samples, _OVERLAP * hop
        self._window = np.sin(np.pi * (np.arange(self.length) + 0.5) / self.length) ** 2
        self._window /= np.linalg.norm(self._window)
        self._hop = hop
        places = np.arange(hop - self.length, n_samples, hop)[:, None] + np.arange(self.length)
        self._places = np.where((places >= 0) & (places < n_samples), places, n_samples)

    def _analyse(self, signal: Real) -> np.ndarray:
        return scipy.fft.rfft(np.append(signal, 0)[self._places] * self._window)

    def power(self, signal: Real) -> Real:
        return abs(self._analyse(signal)) ** 2

    def multiply(self, signal: Real, factors: Real) -> Real:
        """Scale each cell: a symmetric operator, and the identity where the factors are 1."""
        pieces = scipy.fft.irfft(self._analyse(signal) * factors, self.length) * self._window
        total = np.bincount(self._places.ravel(), pieces.ravel())[: self.n_samples]
        return self._hop * total.astype(float, copy=False)

    def resample(self, spectrum: Real) -> Real:
        """Return a function of the signal's bins at the frame's frequencies."""
        frequencies = scipy.fft.rfftfreq(self.n_samples)
        return np.interp(scipy.fft.rfftfreq(self.length), frequencies, spectrum)


@dataclass(frozen=True)
class Prior:
    """The variance of each cell of a frame, and the information that the rows hold about it."""

    frame: Frame
    variance: Real
    information: Real
    in_band: Real

    @classmethod
    def learn(cls, signal: Real, evidence: Evidence, guide: Guide) -> "Prior":
        """Give each cell the power that an unregularised step finds there above its noise.

        With that power P and the information J, the variance is P − `_THRESHOLD`/J, or at least
        `_LEAST_VARIANCE`/J, and is then capped by the guide's power.
        """
        information = _information(evidence, guide)
        unshrunk = signal + filtered(evidence.gradient, guide.in_band / information)
        frame = _sparsest_frame(signal)
        information = frame.resample(information)
        found = gaussian_filter(frame.power(unshrunk), sigma=(1.5, 1.0), mode="mirror")
        variance = np.maximum(found - _THRESHOLD / information, _LEAST_VARIANCE / information)
        # No cell holds more than all the power at its frequency.
        cells = guide.n_samples / frame.length
        power = maximum_filter1d(guide.power, int(4 * cells) + 1)
        most = 4 * cells * frame.resample(power + _UNSEEN_POWER * power.max())
        return cls(frame, np.minimum(variance, most), information, guide.in_band)

    def pull(self, signal: Real) -> Real:
        """Apply the prior's precision."""
        return self.frame.multiply(signal, 1 / self.variance)

    def spread(self, gradient: Real) -> Real:
        """Apply the posterior's covariance, (information + 1/variance)⁻¹, within the band."""
        precision = self.information + 1 / self.variance

        def operator(factors: Real) -> LinearOperator:
            def apply(signal: Real) -> Real:
                return filtered(self.frame.multiply(signal, factors), self.in_band)

            return LinearOperator((gradient.size,) * 2, apply, dtype=float)

        wanted = filtered(gradient, self.in_band)
        return cg(operator(precision), wanted, M=operator(1 / precision), rtol=1e-3, maxiter=30)[0]


def _information(evidence: Evidence, guide: Guide) -> Real:
    """Return Fisher's information in each bin, which is the variance of the gradient."""
    scatter = abs(scipy.fft.rfft(evidence.scatter, norm="ortho")) ** 2
    measured = gaussian_filter(scatter, max(guide.band / 24, 4), mode="mirror")
    used = np.flatnonzero(guide.precision)
    precision = np.interp(np.arange(scatter.size), used, guide.precision[used])
    if_aligned = evidence.count * gaussian_filter(precision, guide.band / 24, mode="mirror")
    # Rows with next to no noise scatter less than the model supposes.
    least = (guide.snr / (guide.snr + _ALIGNING_SNR)) ** 2
    return np.clip(measured, least * if_aligned, if_aligned)


def _sparsest_frame(signal: Real) -> Frame:
    hops = 2 ** np.arange(1, max(2, int(np.log2(signal.size / 8)) + 1))
    frames = [Frame(signal.size, int(hop)) for hop in hops]
    return min(frames, key=lambda frame: np.sqrt(frame.power(signal)).sum())
