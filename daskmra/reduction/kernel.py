"""The moments of one block of rows, in NumPy and SciPy alone."""

from dataclasses import fields
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from daskmra.reduction.bands import band_edges
from daskmra.reduction.cleaning import Cleaning, clean_rows
from daskmra.reduction.moments import Moments

TILE_SAMPLES = 2**16
# Single precision serves only while the largest power is far from overflow and underflow.
_SINGLE_PRECISION_RANGE = (1e-15, 1e30)


def block_moments(block: NDArray[Any], first_row: int, cleaning: Cleaning) -> Moments:
    """Reduce a block of shape (rows, *further, samples) that begins at row `first_row`."""
    further = block.shape[1:-1]
    parts = [_moments(block[:, *index], first_row, cleaning) for index in np.ndindex(further)]
    stacked = {f.name: np.stack([getattr(p, f.name) for p in parts]) for f in fields(Moments)}
    return Moments(**{name: a.reshape(further + a.shape[1:]) for name, a in stacked.items()})


def _moments(rows: NDArray[Any], first_row: int, cleaning: Cleaning) -> Moments:
    n_rows, n_samples = rows.shape
    edges = band_edges(n_samples)
    total = np.zeros(edges[-1])
    bands = np.empty((n_rows, len(edges) - 1))
    count = 0
    tile_rows = max(1, TILE_SAMPLES // n_samples)
    for start in range(0, n_rows, tile_rows):
        power = _tile_power(rows[start : start + tile_rows], first_row + start, cleaning)
        total += power.sum(axis=0)
        bands[count : count + len(power)] = np.add.reduceat(power, edges[:-1], axis=1)
        count += len(power)
    band_mean = bands[:count].sum(axis=0) / max(count, 1)
    centred = bands[:count] - band_mean
    return Moments(
        count=np.array(count),
        skipped=np.array(n_rows - count),
        mean=total / max(count, 1),
        band_mean=band_mean,
        band_scatter=centred.T @ centred,
    )


def _tile_power(tile: NDArray[Any], first_row: int, cleaning: Cleaning) -> NDArray[np.float64]:
    if cleaning.detrend is None:
        with np.errstate(all="ignore"):
            power = _periodograms(tile)
        # NaN and infinity spread through the FFT, so this one test also finds invalid rows.
        lowest, highest = _SINGLE_PRECISION_RANGE
        if lowest < power.max() < highest:
            return power.astype(np.float64, copy=False)
    return _periodograms(clean_rows(tile, first_row, cleaning))


def _periodograms(tile: NDArray[Any]) -> NDArray[Any]:
    transform = scipy.fft.rfft(tile, axis=1)
    return transform.real**2 + transform.imag**2
