"""The scales and shifts over which the likelihood is summed."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len, rfft

from daskmra.waveform.guide import Guide
from daskmra.waveform.shapes import Real, likeness, stretched

# Tried in turn, and a pass costs in proportion. Wider gaps waste time; stopping at fewer leaves
# more signals unresolved.
_SCALE_COUNTS = (6, 8, 10, 12, 15, 18, 22, 27, 33, 40, 50, 64, 80, 100, 128, 160, 200, 256)
# Neighbours lie this many posterior standard deviations apart, within these relative distances.
# Closer ones blur the waveform less, and take more scales and more shifts.
_DEVIATIONS, _FINEST, _COARSEST = 3.0, 0.3, 0.9
# This share at each end of the law joins the outermost cell. Less spends scales on rare rows.
_RARE = 0.005
# Not tuned: it keeps a scale positive when η grows on a grid made for a smaller one.
_LEAST_SCALE = 0.02


@dataclass(frozen=True)
class Grid:
    """Scales 1 + η·`deviations`, each with its probability, its bins and its even shifts."""

    deviations: Real
    probabilities: Real
    n_bins: tuple[int, ...]
    n_shifts: tuple[int, ...]
    is_too_coarse: bool

    @classmethod
    def resolving(cls, signal: Real, eta: float, guide: Guide, *, rough: bool = False) -> "Grid":
        """Return the smallest grid on which neighbouring copies of `signal` are alike."""
        distance = min(max(_DEVIATIONS / math.sqrt(guide.snr), _FINEST), _COARSEST)
        distance *= 1.5 if rough else 1
        deviations, probabilities, resolved = np.zeros(1), np.ones(1), True
        if eta > 0:
            scale_at = guide.dilations.quantile_function(eta)
            low, high = scale_at(np.array([_RARE, 1 - _RARE]))
            for count in _SCALE_COUNTS[0 if rough else 1 :]:
                midway = stretched(signal, (high / low) ** (0.5 / count))
                if resolved := likeness(midway, signal) > 1 - distance**2 / 12:
                    break
            scales = scale_at((np.arange(64 * count) + 0.5) / (64 * count))
            deviations, probabilities = _cells(scales, np.geomspace(low, high, count + 1)[1:-1])
        scales = scales_of(deviations, eta)
        n_bins = np.minimum(np.ceil(guide.band / scales), (guide.n_samples + 1) // 2).astype(int)
        telling = abs(rfft(signal)) ** 2 * guide.precision
        typical_bin = np.sqrt(np.average(np.arange(telling.size) ** 2, weights=telling))
        turns = 2 * np.pi * np.minimum(typical_bin / scales, n_bins)
        n_shifts = np.maximum(turns / distance, 2 * n_bins)
        return cls(
            deviations,
            probabilities,
            n_bins=tuple(n_bins.tolist()),
            n_shifts=tuple(2 * next_fast_len(math.ceil(n / 2), real=True) for n in n_shifts),
            is_too_coarse=not resolved,
        )


def scales_of(deviations: Real, eta: float) -> Real:
    return np.maximum(1 + eta * deviations, _LEAST_SCALE)


def _cells(scales: Real, edges: Real) -> tuple[Real, Real]:
    """Return the standardised mean and the share of the equally likely `scales` in each cell."""
    cells = np.unique(np.searchsorted(edges, scales), return_inverse=True)[1]
    counts = np.bincount(cells)
    deviations, shares = np.bincount(cells, scales) / counts - scales.mean(), counts / cells.size
    return deviations / np.sqrt(shares @ deviations**2), shares
