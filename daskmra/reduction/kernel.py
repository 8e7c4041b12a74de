"""The moments of blocks of rows, in NumPy and SciPy alone."""

import threading
from typing import Any

import numpy as np
import scipy.fftpack
from numpy.typing import NDArray

from daskmra.reduction.band_sums import band_summer
from daskmra.reduction.cleaning import Cleaning, InvalidRowError, clean_rows, valid_rows
from daskmra.reduction.moments import Moments

# A tile stays in the cache through all the steps. Smaller ones make threads queue for the GIL.
TILE_SAMPLES = 2**18
# SciPy rounds rows that fill its vectors otherwise than rows left over. Tiles are padded to a
# multiple of this, so that a row's transform does not depend on where a chunk ends.
_LANES = 16
# Below this power, what a single-precision FFT loses to underflow could matter.
_LEAST_SINGLE_POWER = 1e-50


_last = threading.local()


def block_moments(block: NDArray[Any], first_row: int, cleaning: Cleaning) -> Moments:
    """Reduce a block of shape (rows, *further, samples) that begins at row `first_row`."""
    purpose = (block.shape[-1], cleaning)
    if getattr(_last, "purpose", None) != purpose:
        _last.kernel, _last.purpose = _Kernel(*purpose), purpose
    return _last.kernel.moments(block, first_row)


class _Kernel:
    """Reduces blocks whose rows have one length, in buffers that it reuses. One to a thread.

    Single-precision rows are transformed in single precision, and all others in double. From the
    squaring on, everything is in double precision.
    """

    def __init__(self, n_samples: int, cleaning: Cleaning) -> None:
        self._n_samples, self._cleaning = n_samples, cleaning
        self._n_bins = n_samples // 2 + 1
        # The FFT vectorises across rows, so even long rows go several at a time.
        fitting = max(TILE_SAMPLES // n_samples, 4 if n_samples <= 2**20 else 1)
        self._tile_rows = 1 << (fitting.bit_length() - 1)
        self._summer = band_summer(n_samples)
        self._ones = np.ones(self._tile_rows)
        self._power = np.empty((self._tile_rows, self._n_bins))
        self._packed = {t: np.zeros((self._tile_rows, 2 * self._n_bins), t) for t in "fd"}
        self._bands = np.empty((0, self._summer.n_bands))

    def moments(self, block: NDArray[Any], first_row: int) -> Moments:
        further = block.shape[1:-1]
        moments = Moments.empty(further, self._n_bins, self._summer.n_bands)
        if len(self._bands) < len(block):
            self._bands = np.empty((len(block), self._summer.n_bands))
        try:
            with np.errstate(all="ignore"):
                for index in np.ndindex(further):
                    self._fill(moments, index, block[:, *index], first_row)
        except InvalidRowError:
            # A later channel may hold an earlier invalid row.
            row, *channel = np.argwhere(~valid_rows(block, self._cleaning))[0].tolist()
            clean_rows(block[row : row + 1, *channel], first_row + row, self._cleaning)
            raise
        return moments

    def _fill(
        self, moments: Moments, index: tuple[int, ...], rows: NDArray[Any], first_row: int
    ) -> None:
        total, count = moments.mean[index], 0
        for start in range(0, len(rows), self._tile_rows):
            power, sums = self._tile_power(rows[start : start + self._tile_rows], first_row + start)
            total += sums
            self._summer.sum(power, out=self._bands[count : count + len(power)])
            count += len(power)
        moments.count[index], moments.skipped[index] = count, len(rows) - count
        total /= max(count, 1)
        moments.band_mean[index] = np.add.reduceat(total, self._summer.edges[:-1])
        centred = self._bands[:count]
        centred -= moments.band_mean[index]
        np.matmul(centred.T, centred, out=moments.band_scatter[index])

    def _tile_power(self, tile: NDArray[Any], first_row: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the periodograms of a tile's usable rows, and their sum."""
        if self._cleaning.detrend is None:
            is_single = tile.dtype.kind == "f" and tile.dtype.itemsize <= 4
            power, sums = self._periodograms(tile, is_single)
            # NaN and infinity spread through the FFT, so this one test also finds invalid rows.
            if _LEAST_SINGLE_POWER < sums.max() < np.inf:
                return power, sums
        return self._periodograms(clean_rows(tile, first_row, self._cleaning), is_single=False)

    def _periodograms(
        self, tile: NDArray[Any], is_single: bool
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        # Only fftpack's rfft works in place. A fresh output for each tile would double the cost of
        # the FFT on Dask's workers, whose allocator hands freed memory back at once. Its result is
        # [re 0, re 1, im 1, ...], which reads as complex numbers when set in one place.
        packed = self._packed["f" if is_single else "d"][: len(tile) + -len(tile) % _LANES]
        samples = packed[:, 1 : 1 + self._n_samples]
        samples[: len(tile)], samples[len(tile) :] = tile, 0
        transform = scipy.fftpack.rfft(samples, overwrite_x=True)
        if not np.may_share_memory(transform, samples):
            samples[...] = transform
        spectra = packed[: len(tile)].view(np.complex64 if is_single else np.complex128)
        power = np.abs(spectra, out=self._power[: len(tile)])
        np.square(power, out=power)
        return power, self._ones[: len(tile)] @ power
