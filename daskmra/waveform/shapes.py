"""Moving, stretching and comparing waveforms, which are band-limited and centred on n // 2."""

import math

import numpy as np
import scipy.fft
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]

# Cubic interpolation in a transform this much finer errs by 0.06% at the window's very ends.
_OVERSAMPLING = 8


class Stretcher:
    """The linear map from samples of f to f̂(s·k)/√n, for each scale s and each bin k."""

    def __init__(self, n_samples: int, scales: Real, n_bins: int) -> None:
        self._size = _OVERSAMPLING * n_samples
        self._places = (np.arange(n_samples) - n_samples // 2) % self._size
        position = _OVERSAMPLING * np.outer(scales, np.arange(n_bins))
        below = np.floor(position)
        t = position - below
        self._nodes = (below.astype(np.intp) + np.arange(-1, 3)[:, None, None]) % self._size
        outer, inner = (t + 1) * (t - 2) / 2, t * (t - 1) / 6
        weights = [inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1)]
        self._weights = np.array(weights) / math.sqrt(n_samples)

    def apply(self, signal: Real) -> Complex:
        padded = np.zeros(self._size)
        padded[self._places] = signal
        return (scipy.fft.fft(padded)[self._nodes] * self._weights).sum(axis=0)

    def adjoint(self, spectra: Complex) -> Real:
        real, imaginary = (
            np.bincount(self._nodes.ravel(), (self._weights * part).ravel(), self._size)
            for part in (spectra.real, spectra.imag)
        )
        return scipy.fft.ifft(real + 1j * imaginary, norm="forward").real[self._places]


def stretched(signal: Real, scale: float) -> Real:
    """Return f(x / scale)."""
    n = signal.size
    n_bins = min(n // 2, int(n / 2 / scale)) + 1
    spectrum = scale * Stretcher(n, np.array([scale]), n_bins).apply(signal)[0]
    return np.roll(scipy.fft.irfft(spectrum, n, norm="ortho"), n // 2)


def filtered(signal: Real, response: NDArray[np.generic] | complex) -> Real:
    return scipy.fft.irfft(scipy.fft.rfft(signal) * response, signal.size)


def angular_frequencies(n_samples: int) -> Real:
    return 2 * np.pi * scipy.fft.rfftfreq(n_samples)


def shifted(signal: Real, samples: float) -> Real:
    return filtered(signal, np.exp(-1j * samples * angular_frequencies(signal.size)))


def offset_from_centre(signal: Real) -> float:
    """Return how far the circular mean of the energy lies past the middle sample."""
    n = signal.size
    turn = np.exp(2j * np.pi * (np.arange(n) - n // 2) / n)
    return float(np.angle(signal**2 @ turn)) * n / (2 * np.pi)


def centred(signal: Real) -> Real:
    return shifted(signal, -offset_from_centre(signal))


def aligned(signal: Real, reference: Real) -> Real:
    """Return `signal` at the shift, whole or not, that brings it nearest to `reference`."""
    size = 2 * _OVERSAMPLING * signal.size
    overlap = scipy.fft.irfft(scipy.fft.rfft(reference) * scipy.fft.rfft(signal).conj(), size)
    peak = int(np.argmax(overlap))
    before, at, after = overlap[[peak - 1, peak, (peak + 1) % size]]
    bend = 2 * at - before - after
    between = (after - before) / (2 * bend) if bend > 0 else 0.0
    return shifted(signal, (peak + between) * signal.size / size)


def likeness(one: Real, other: Real) -> float:
    """Return the correlation at the best shift."""
    norms = np.linalg.norm(one) * np.linalg.norm(other)
    return float(aligned(one, other) @ other / norms) if norms else 0.0
