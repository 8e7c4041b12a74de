"""What the rows tell of a signal: Fisher's information, as a filter, a mask and the filter again."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter1d
from scipy.signal.windows import tukey

from daskmra.waveform.likelihood import Tally
from daskmra.waveform.model import Template
from daskmra.waveform.scale_law import typical_scales
from daskmra.waveform.shapes import Complex, Real, mixed
from daskmra.waveform.window import Window

# The signal-to-noise ratio at which a row's shift and scale begin to be certain.
_ALIGNING_SNR = 50.0
# Every frequency counts as aligned in this many rows. Fewer allow steps so long that they change
# how the rows align.
_LEAST_ROWS = 40.0
# The share of the circle, at its far side, over which a signal that does not wrap fades out.
_FADING = 0.25
# Where fewer rows than this share see the signal, its estimate fades to 0. Less keeps more of what
# the window cuts off, and more noise.
_LEAST_SEEN = 0.1


@dataclass(frozen=True, eq=False)
class Information:
    """The operator Rᴴ·coverage·R.

    Attributes:
        root: R, a matrix between the channels for each bin.
        coverage: The share of the rows that see each sample.
    """

    root: Complex
    coverage: Real

    @classmethod
    def if_aligned(cls, template: Template, n_rows: float, window: Window) -> "Information":
        """Rows of each scale show a frequency of the signal against the noise at another."""
        precision, last = window.precision, window.period // 2
        if template.eta and window.noise.order:
            scales = typical_scales(template.scales, template.eta, 24)
            bins = np.minimum(np.rint(np.arange(last + 1) / scales[:, None]), last).astype(np.intp)
            precision = np.sum([precision[some] for some in bins], axis=0) / scales.size
        root = np.linalg.cholesky(max(n_rows, 1.0) * precision).conj().mT
        return cls(root, template.coverage(window.n_samples)[1].mean(axis=0))

    @classmethod
    def measured(cls, template: Template, tally: Tally, window: Window) -> "Information":
        """Rows that cannot be aligned tell less, and the variance of the gradient shows how much."""
        most = cls.if_aligned(template, tally.count, window)
        white = scipy.fft.rfft(most.whitened(tally.scatter), norm="ortho")
        width = max(template.band * template.period / 24, 4)
        shares = gaussian_filter1d((abs(white) ** 2).mean(axis=0), width, mode="mirror")
        # Rows with next to no noise scatter less than the model supposes.
        snr = window.snr(template.signal)
        least = max((snr / (snr + _ALIGNING_SNR)) ** 2, _LEAST_ROWS / max(tally.count, _LEAST_ROWS))
        shares = np.clip(shares / most.coverage.mean(), least, 1)
        return cls(np.sqrt(shares)[:, None, None] * most.root, most.coverage)

    @cached_property
    def inverse_root(self) -> Complex:
        return np.linalg.inv(self.root)

    @property
    def seen(self) -> Real:
        return np.maximum(self.coverage, _LEAST_SEEN)

    def times(self, signal: Real) -> Real:
        return mixed(self.coverage * mixed(signal, self.root), self._adjoint)

    def whitened(self, gradient: Real) -> Real:
        return mixed(gradient, self.inverse_root.conj().mT)

    def estimate(self, signal: Real, gradient: Real) -> Real:
        """Return the signal after Newton's step, with no prior."""
        white = self.coverage * mixed(signal, self.root) + self.whitened(gradient)
        estimate = mixed(white / self.seen, self.inverse_root)
        if self.coverage.min() == 1:
            return estimate
        # Drifts and lines run on past the window, and would meet in a step on the far side.
        return estimate * tukey(self.coverage.size, _FADING)

    @cached_property
    def _adjoint(self) -> Complex:
        return np.ascontiguousarray(self.root.conj().mT)
