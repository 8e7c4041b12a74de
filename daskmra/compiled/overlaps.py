"""Eight rows' products with a copy at every shift, and the adjoint, by one FFT each."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskmra.compiled.cache import inner
from daskmra.compiled.fft import Plan, real_bin, transform
from daskmra.compiled.gather import gather
from daskmra.compiled.lanes import WIDTH, complexes, conj, scalars

Singles = NDArray[np.float32]


class Tables(NamedTuple):
    """A sheet's copies.

    Attributes:
        conjugates: Of their spectra, as (scales, channels, bins).
        energy: As (scales, shifts), like `log_prior`.
    """

    plan: Plan
    conjugates: NDArray[np.complex64]
    energy: Singles
    log_prior: Singles


@inner
def take_rows(spectra: Singles, chosen: NDArray[np.int64], tables: Tables, rows: Any) -> None:
    """Put twice the chosen rows' bins into lanes, one channel after another."""
    offsets, count = chosen * spectra.strides[0], 2 * tables.conjugates.shape[2]
    for channel in range(spectra.shape[1]):
        gather(scalars(spectra[0, channel]), offsets, max(count, WIDTH), rows + channel * count)
    for i in range(spectra.shape[1] * count):
        rows[i] += rows[i]


@inner
def overlaps(rows: Any, tables: Tables, scale: int, cells: Any) -> None:
    """Leave the overlaps at shifts 2j and 2j + 1 in complex cell `places[j]`."""
    (_, n_channels, n_bins), size = tables.conjugates.shape, len(tables.plan.turns)
    z, bins = complexes(cells), complexes(rows)
    conjugates, untangling = scalars(tables.conjugates[scale]), scalars(tables.plan.untangling)
    if n_channels > 1:
        summed = z + size
        for k in range(n_bins):
            product = bins[k] * conjugates[k]
            for i in range(n_bins + k, n_channels * n_bins, n_bins):
                product += bins[i] * conjugates[i]
            summed[k] = product
    z[0] = 0
    for k in range(1, size // 2 + 1):
        if k >= n_bins:
            z[k] = z[size - k] = 0
            continue
        low = _product(bins, conjugates, z + size, n_channels, k)
        # Bins go in reversed, so that the forward transform is the inverse.
        if size - k < n_bins:
            high = conj(_product(bins, conjugates, z + size, n_channels, size - k))
            part = (low - high) * untangling[k].conjugate()
            z[size - k], z[k] = high + part, conj(low - part)
        else:
            part = low * untangling[k].conjugate()
            z[size - k], z[k] = part, conj(low - part)
    transform(z, tables.plan)


@inner
def _product(bins: Any, conjugates: Any, summed: Any, n_channels: int, k: int) -> Any:
    return summed[k] if n_channels > 1 else bins[k] * conjugates[k]


@inner
def move_back(weights: Any, rows: Any, tables: Tables, sums: Any) -> None:
    """Add twice the rows' bins, moved back by every shift with these weights, which are used up."""
    (_, n_channels, n_bins), size = tables.conjugates.shape, len(tables.plan.turns)
    z, bins, moved = complexes(weights), complexes(rows), complexes(sums)
    places, untangling = scalars(tables.plan.places), scalars(tables.plan.untangling)
    transform(z, tables.plan)
    if n_channels == 1:
        for k in range(n_bins):
            moved[k] += conj(real_bin(z, k, size, places, untangling)) * bins[k]
        return
    for k in range(n_bins):
        phase = conj(real_bin(z, k, size, places, untangling))
        for channel in range(n_channels):
            moved[channel * n_bins + k] += phase * bins[channel * n_bins + k]
