"""Moving, stretching and comparing waveforms, which are band-limited and centred on n // 2.

Samples lie along the last axis. Any other axes are channels, which move together.
"""

import math
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import scipy.fft
import scipy.sparse
from numpy.typing import NDArray

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
# The same in single precision, which the inner loops keep to.
Singles: TypeAlias = Real
Spectra: TypeAlias = Complex

# Cubic interpolation in a transform this much finer errs by 0.06% at the window's very ends.
_OVERSAMPLING = 8
# Stretches within the usual error of a fit's overall scale. None comes first, to win a tie.
_SLIGHT = 1 + np.array(sorted(range(-5, 6), key=abs)) / 500


def cubic_weights(fraction: Real) -> list[Real]:
    """Return Lagrange's weights for the nodes −1, 0, 1 and 2, at a point between 0 and 1."""
    t = fraction
    outer, inner = (t + 1) * (t - 2) / 2, t * (t - 1) / 6
    return [inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1)]


class Stretcher:
    """The linear map from samples of f to f̂(s·k)/√n, for each scale s and each bin k."""

    def __init__(self, n_samples: int, scales: Real, n_bins: int) -> None:
        self._size, self._shape = _OVERSAMPLING * n_samples, (len(scales), n_bins)
        self._places = (np.arange(n_samples) - n_samples // 2) % self._size
        position = _OVERSAMPLING * np.outer(scales, np.arange(n_bins)).ravel()
        below = np.floor(position)
        # Past the transform's end the copy is cut off anyway.
        nodes = np.minimum(below.astype(np.intp), self._size // 2 - 3)[:, None] + np.arange(4)
        weights = np.stack(cubic_weights(position - below), axis=1) / math.sqrt(n_samples)
        weights[below > self._size // 2 - 3] = 0
        self._matrix = scipy.sparse.csr_array(
            (weights.ravel(), nodes.ravel(), np.arange(0, nodes.size + 1, 4)),
            shape=(position.size, self._size // 2 + 2),
        )

    def apply(self, signal: Real) -> Complex:
        """Return an array of shape (scales, *channels, bins)."""
        padded = np.zeros((self._size, signal.size // signal.shape[-1]))
        padded[self._places] = signal.reshape(-1, signal.shape[-1]).T
        fine = scipy.fft.rfft(padded, axis=0)
        # The first node lies before bin 0.
        fine = np.concatenate([fine[1:2].conj(), fine])
        spectra = (self._matrix @ fine.view(float)).view(complex)
        return np.moveaxis(spectra.reshape(*self._shape, *signal.shape[:-1]), 1, -1)

    def adjoint(self, spectra: Complex) -> Real:
        columns = np.moveaxis(spectra, -1, 1).reshape(self._matrix.shape[0], -1)
        fine = (self._matrix.T @ np.ascontiguousarray(columns, complex).view(float)).view(complex)
        fine[2] += fine[0].conj()
        fine[2:-1] /= 2
        samples = scipy.fft.irfft(fine[1:], self._size, axis=0, norm="forward")[self._places]
        return samples.T.reshape(*spectra.shape[1:-1], -1)


def stretcher_for(n_samples: int, scales: Real, n_bins: int) -> Stretcher:
    """Steps, folds and tasks mostly ask for the one before."""
    return _stretcher(n_samples, tuple(scales.tolist()), n_bins)


@lru_cache(maxsize=4)
def _stretcher(n_samples: int, scales: tuple[float, ...], n_bins: int) -> Stretcher:
    return Stretcher(n_samples, np.array(scales), n_bins)


def stretched(signal: Real, scale: float) -> Real:
    """Return f(x / scale)."""
    n = signal.shape[-1]
    n_bins = min(n // 2, int(n / 2 / scale)) + 1
    spectrum = scale * Stretcher(n, np.array([scale]), n_bins).apply(signal)[0]
    return np.roll(scipy.fft.irfft(spectrum, n, norm="ortho"), n // 2, axis=-1)


def filtered(signal: Real, response: NDArray[np.generic] | complex) -> Real:
    return scipy.fft.irfft(scipy.fft.rfft(signal) * response, signal.shape[-1])


def each_bin_times(matrices: Complex, spectra: Complex) -> Complex:
    """Multiply spectra of shape (rows, channels, bins) by a matrix for each bin."""
    if matrices.shape[1] == 1:
        return spectra * matrices[:, 0, 0]
    return (matrices @ np.ascontiguousarray(spectra.T)).T


def mixed(signal: Real, matrices: Complex) -> Real:
    """Filter with a matrix between the channels for each bin."""
    if matrices.shape[1] == 1:
        is_flat = not matrices.strides[0] and not matrices[0].imag.any()
        return signal * matrices[0].real if is_flat else filtered(signal, matrices[:, 0, 0])
    spectra = scipy.fft.rfft(signal.reshape(-1, *signal.shape[-2:]))
    return scipy.fft.irfft(each_bin_times(matrices, spectra), signal.shape[-1]).reshape(
        signal.shape
    )


def angular_frequencies(n_samples: int) -> Real:
    return 2 * np.pi * scipy.fft.rfftfreq(n_samples)


def positions(n_samples: int) -> Real:
    return np.arange(n_samples, dtype=float) - n_samples // 2


def wrapped(offsets: Real, period: float) -> Real:
    """Return the offsets on a circle, between −period/2 and period/2."""
    return offsets - period * np.floor(offsets / period + 0.5)


def derivative(signal: Real) -> Real:
    return filtered(signal, 1j * angular_frequencies(signal.shape[-1]))


def shifted(signal: Real, samples: float) -> Real:
    return filtered(signal, np.exp(-1j * samples * angular_frequencies(signal.shape[-1])))


def resized(signal: Real, n_samples: int) -> Real:
    """Crop, or pad with zeros, about the middle sample."""
    n = signal.shape[-1]
    if n_samples <= n:
        return signal[..., n // 2 - n_samples // 2 :][..., :n_samples]
    padded = np.zeros((*signal.shape[:-1], n_samples))
    resized(padded, n)[...] = signal
    return padded


def offset_from_centre(signal: Real) -> float:
    """Return how far the circular mean of the energy lies past the middle sample."""
    n = signal.shape[-1]
    turn = np.exp(2j * np.pi * positions(n) / n)
    return float(np.angle(np.sum(signal**2 @ turn))) * n / (2 * np.pi)


def centred(signal: Real) -> Real:
    return shifted(signal, -offset_from_centre(signal))


def best_shift(signal: Real, reference: Real) -> float:
    """Return the shift, whole or not, that brings `signal` nearest to `reference`."""
    n = signal.shape[-1]
    products = scipy.fft.rfft(reference) * scipy.fft.rfft(signal).conj()
    return highest_overlap(products.reshape(-1, n // 2 + 1).sum(axis=0), n, 2 * _OVERSAMPLING)[0]


def highest_overlap(
    products: Complex, n_samples: int, oversampling: int = 6
) -> tuple[float, float]:
    """Return where 2·Re Σ_k products_k·exp(2πi·k·shift/n) is highest, and how high."""
    size = oversampling * n_samples
    overlap = scipy.fft.irfft(products, size, norm="forward")
    peak = int(np.argmax(overlap))
    before, at, after = overlap[[peak - 1, peak, (peak + 1) % size]]
    bend = 2 * at - before - after
    between = (after - before) / (2 * bend) if bend > 0 else 0.0
    return float(peak + between) / oversampling, float(at + bend * between**2 / 2)


def aligned(signal: Real, reference: Real) -> Real:
    return shifted(signal, best_shift(signal, reference))


def likeness(one: Real, other: Real) -> float:
    """Return the correlation at the best shift."""
    norms = np.linalg.norm(one) * np.linalg.norm(other)
    return float(np.vdot(aligned(one, other), other) / norms) if norms else 0.0


def best_stretch(signal: Real, reference: Real) -> tuple[float, float]:
    """Return the slight stretch that makes `signal` likest to `reference`, and that likeness.

    Two fits of a signal with many cycles go out of phase by an error of scale that is mere chance.
    """
    found = [(likeness(stretched(signal, s) if s != 1 else signal, reference), s) for s in _SLIGHT]
    alike, scale = max(found, key=lambda pair: pair[0])
    return float(scale), alike
