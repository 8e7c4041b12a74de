"""Summing periodograms over their bands, quickly."""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from daskmra.reduction.bands import band_edges

# Beyond this, bands are wide enough for reduceat, whose cost is mostly per band.
_MOST_BINS_BY_PRODUCT = 2049
# More make fewer calls, each of which multiplies more zeros.
_BANDS_IN_A_PRODUCT = 16


class BandSummer:
    """Sums narrow bands by products with the diagonal blocks of their 0/1 matrix."""

    def __init__(self, n_samples: int) -> None:
        self.edges = band_edges(n_samples)
        widths = np.diff(self.edges)
        self.n_bands = len(widths)
        self._n_single_bins = int(np.logical_and.accumulate(widths == 1).sum())
        self._products: list[tuple[slice, NDArray[np.float64], slice]] | None = None
        if self.edges[-1] > _MOST_BINS_BY_PRODUCT:
            return
        self._products = []
        cuts = [
            *range(self.n_bands, self._n_single_bins, -_BANDS_IN_A_PRODUCT),
            self._n_single_bins,
        ]
        for stop, start in pairwise(cuts):
            matrix = np.repeat(np.eye(stop - start), widths[start:stop], axis=0)
            self._products.append((slice(*self.edges[[start, stop]]), matrix, slice(start, stop)))

    def sum(self, power: NDArray[np.float64], out: NDArray[np.float64]) -> None:
        if self._products is None:
            np.add.reduceat(power, self.edges[:-1], axis=1, out=out)
            return
        out[:, : self._n_single_bins] = power[:, : self._n_single_bins]
        for bins, matrix, bands in self._products:
            np.matmul(power[:, bins], matrix, out=out[:, bands])


band_summer = lru_cache(maxsize=8)(BandSummer)
