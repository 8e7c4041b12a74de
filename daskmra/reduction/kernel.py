"""The moments of blocks of rows, in NumPy and SciPy alone."""

import threading
from typing import Any

import numpy as np
import scipy.fftpack
from numpy.typing import NDArray

from daskmra.reduction.band_sums import band_summer
from daskmra.reduction.cleaning import Cleaning, InvalidRowError, clean_rows, valid_rows
from daskmra.reduction.moments import Moments, merge_moments
from daskmra.reduction.octaves import octave_matrix
from daskmra.reduction.padding import STEP_SUMS_SHAPE, step_sums
from daskmra.reduction.screen import Screen
from daskmra.reduction.tally import Tally

# A tile stays in the cache through all the steps. Smaller ones make threads queue for the GIL.
TILE_SAMPLES = 2**18
# SciPy rounds rows that fill its vectors otherwise than rows left over. Tiles are padded to a
# multiple of this, so that a row's transform does not depend on where a chunk ends.
_LANES = 16
# Below this power, what a single-precision FFT loses to underflow could matter.
_LEAST_SINGLE_POWER = 1e-50


_last = threading.local()


def block_tally(
    block: NDArray[Any], first_row: int, cleaning: Cleaning, screen: Screen | None
) -> Tally:
    """Reduce a block of shape (rows, *further, samples) that begins at row `first_row`."""
    purpose = (block.shape[-1], cleaning)
    if getattr(_last, "purpose", None) != purpose:
        _last.kernel, _last.purpose = _Kernel(*purpose), purpose
    return _last.kernel.tally(block, first_row, screen)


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
        self._to_octaves = octave_matrix(n_samples)
        self._ones = np.ones(self._tile_rows)
        self._power = np.empty((self._tile_rows, self._n_bins))
        self._packed = {t: np.zeros((self._tile_rows, 2 * self._n_bins), t) for t in "fd"}
        self._bands = np.empty((0, self._summer.n_bands))

    def tally(self, block: NDArray[Any], first_row: int, screen: Screen | None) -> Tally:
        further = block.shape[1:-1]
        kept, aside = (Moments.empty(further, self._n_bins, self._summer.n_bands) for _ in range(2))
        steps = np.zeros(further + STEP_SUMS_SHAPE)
        if len(self._bands) < len(block):
            self._bands = np.empty((len(block), self._summer.n_bands))
        try:
            with np.errstate(all="ignore"):
                for index in np.ndindex(further):
                    own_screen = None if screen is None else screen.at(index)
                    rows = block[:, *index]
                    steps[index] = self._fill(kept, aside, index, rows, first_row, own_screen)
                # Added, and never subtracted: an artefact can dwarf all the other rows.
                moments = merge_moments([kept, aside]) if aside.count.any() else kept
        except InvalidRowError:
            # A later channel may hold an earlier invalid row.
            row, *channel = np.argwhere(~valid_rows(block, self._cleaning))[0].tolist()
            clean_rows(block[row : row + 1, *channel], first_row + row, self._cleaning)
            raise
        return Tally(moments, screened=kept, steps=steps)

    def _fill(
        self,
        kept: Moments,
        aside: Moments,
        index: tuple[int, ...],
        rows: NDArray[Any],
        first_row: int,
        screen: Screen | None,
    ) -> NDArray[np.float64]:
        """Set one label's moments, of the rows kept and of the rest, and return its steps."""
        steps, count = np.zeros(STEP_SUMS_SHAPE), 0
        held: list[tuple[NDArray[Any], ...]] = []
        for start in range(0, len(rows), self._tile_rows):
            tile = rows[start : start + self._tile_rows]
            power, octaves = self._measure(tile, first_row + start, self._bands[count:], steps)
            if screen is not None and len(suspects := screen.suspects(octaves)):
                # Judging costs much the same for a block's suspects as for a tile's.
                held.append((count + suspects, power[suspects], octaves[suspects]))
                power[suspects] = 0
            kept.mean[index] += self._ones[: len(power)] @ power
            count += len(power)
        kept.skipped[index] = len(rows) - count
        bands, outliers = self._bands[:count], []
        if screen is not None and held:
            suspects, power, octaves = map(np.concatenate, zip(*held, strict=True))
            is_artefact = screen.is_artefact(octaves)
            kept.mean[index] += power[~is_artefact].sum(axis=0)
            aside.mean[index] = power[is_artefact].sum(axis=0)
            outliers = suspects[is_artefact].tolist()
            self._finish(aside, index, bands[outliers], left_out=[])
        self._finish(kept, index, bands, left_out=outliers)
        return steps

    def _finish(
        self, moments: Moments, index: tuple[int, ...], bands: NDArray[Any], left_out: list[int]
    ) -> None:
        """Turn the sum in `moments.mean` into a mean, and add the scatter, using up `bands`."""
        moments.count[index] = count = len(bands) - len(left_out)
        moments.mean[index] /= max(count, 1)
        moments.band_mean[index] = np.add.reduceat(moments.mean[index], self._summer.edges[:-1])
        bands -= moments.band_mean[index]
        bands[left_out] = 0
        np.matmul(bands.T, bands, out=moments.band_scatter[index])

    def _measure(
        self, tile: NDArray[Any], first_row: int, bands: NDArray[Any], steps: NDArray[Any]
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the periodograms of a tile's usable rows, and their sums over octaves.

        Their sums over bands are written at the start of `bands`, and `steps` is added to.
        """
        if self._cleaning.detrend is None:
            is_single = tile.dtype.kind == "f" and tile.dtype.itemsize <= 4
            power = self._periodograms(tile, is_single)
            octaves = self._sum(power, bands)
            # NaN and infinity spread through the FFT, so this one test also finds invalid rows.
            if _LEAST_SINGLE_POWER < octaves.max() < np.inf:
                return power, octaves
        cleaned = clean_rows(tile, first_row, self._cleaning)
        if self._cleaning.may_make_steps:
            steps += step_sums(tile, cleaned, self._cleaning)
        power = self._periodograms(cleaned, is_single=False)
        return power, self._sum(power, bands)

    def _sum(self, power: NDArray[Any], bands: NDArray[Any]) -> NDArray[Any]:
        bands = bands[: len(power)]
        self._summer.sum(power, out=bands)
        return bands @ self._to_octaves

    def _periodograms(self, tile: NDArray[Any], is_single: bool) -> NDArray[Any]:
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
        return np.square(power, out=power)
