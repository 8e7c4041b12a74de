"""The moments of blocks of rows."""

import math
import threading
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskmra.compiled import is_enabled
from daskmra.reduction.bands import band_edges
from daskmra.reduction.cleaning import Cleaning, Detrend, InvalidRowError, clean_rows, valid_rows
from daskmra.reduction.moments import Moments, merge_moments
from daskmra.reduction.padding import STEP_SUMS_SHAPE, step_sums
from daskmra.reduction.screen import Screen
from daskmra.reduction.sums import COMPILED_LENGTHS, Bounds, CompiledSummer, Summer, Sums
from daskmra.reduction.tally import Tally

# Below this power, what a single-precision FFT loses to underflow could matter.
_LEAST_SINGLE_POWER = 1e-50
# On fewer values, the compiled loop saves less time than loading Numba takes.
LEAST_COMPILED_VALUES = 2**25

_last = threading.local()


def is_worth_compiling(shape: tuple[int, ...]) -> bool:
    """Decide for all the data, so that no chunking or scheduler changes the rounding."""
    is_large = math.prod(shape) >= LEAST_COMPILED_VALUES
    return is_large and shape[-1] in COMPILED_LENGTHS


def block_tally(
    block: NDArray[Any],
    first_row: int,
    cleaning: Cleaning,
    screen: Screen | None,
    *,
    is_compiled: bool = False,
) -> Tally:
    """Reduce a block of shape (rows, *further, samples) that begins at row `first_row`."""
    purpose = (block.shape[-1], cleaning, is_compiled and is_enabled())
    if getattr(_last, "purpose", None) != purpose:
        _last.kernel, _last.purpose = _Kernel(*purpose), purpose
    return _last.kernel.tally(block, first_row, screen)


class _Kernel:
    """Reduces blocks whose rows have one length, in buffers that it reuses. One to a thread."""

    def __init__(self, n_samples: int, cleaning: Cleaning, is_compiled: bool) -> None:
        self._cleaning, self._edges = cleaning, band_edges(n_samples)
        self._summer = (CompiledSummer if is_compiled else Summer)(n_samples)
        self._table = self._summer.table(0)

    def tally(self, block: NDArray[Any], first_row: int, screen: Screen | None) -> Tally:
        further = block.shape[1:-1]
        kept, aside = self._no_moments(further), self._no_moments(further)
        steps = np.zeros(further + STEP_SUMS_SHAPE)
        try:
            with np.errstate(all="ignore"):
                for index in np.ndindex(further):
                    own_screen = None if screen is None else screen.at(index)
                    *parts, steps[index] = self._of_label(block[:, *index], first_row, own_screen)
                    for whole, part in zip((kept, aside), parts, strict=True):
                        for name, values in vars(part).items():
                            getattr(whole, name)[index] = values
                kept.skipped[...] = len(block) - kept.count - aside.count
                # Added, and never subtracted: an artefact can dwarf all the other rows.
                moments = merge_moments([kept, aside]) if aside.count.any() else kept
        except InvalidRowError:
            # A later channel may hold an earlier invalid row.
            row, *channel = np.argwhere(~valid_rows(block, self._cleaning))[0].tolist()
            clean_rows(block[row : row + 1, *channel], first_row + row, self._cleaning)
            raise
        return Tally(moments, screened=kept, steps=steps)

    def _of_label(
        self, rows: NDArray[Any], first_row: int, screen: Screen | None
    ) -> tuple[Moments, Moments, NDArray[np.float64]]:
        """Return the moments of the rows kept and of those set aside, and the sums of the steps."""
        *parts, awkward = self._screened(rows, self._cleaning.detrend, screen, _LEAST_SINGLE_POWER)
        steps = np.zeros(STEP_SUMS_SHAPE)
        for start in range(0, len(awkward), self._summer.tile_rows):
            tile = rows[awkward[start : start + self._summer.tile_rows]]
            cleaned = clean_rows(tile, first_row, self._cleaning)
            if self._cleaning.may_make_steps:
                steps += step_sums(tile, cleaned, self._cleaning)
            *more, overflowing = self._screened(cleaned, None, screen, least_power=-1.0)
            if len(overflowing):
                # Counted as they are, so that the pass refuses them at its end.
                more[0].mean[:], more[0].count[...] = np.inf, more[0].count + len(overflowing)
            parts = [merge_moments(pair) for pair in zip(parts, more, strict=True)]
        return parts[0], parts[1], steps

    def _screened(
        self, rows: NDArray[Any], detrend: Detrend | None, screen: Screen | None, least_power: float
    ) -> tuple[Moments, Moments, NDArray[np.intp]]:
        """Also return the rows left out: those whose power is too little, or is not finite.

        NaN and infinity spread through the FFT, so invalid rows need no test of their own.
        """
        if len(self._table) < len(rows):
            self._table = self._summer.table(len(rows))
        bounds = replace(
            Bounds() if screen is None else Bounds(*screen.first_limits), least_power=least_power
        )
        sums = self._summer.sums(rows, np.arange(len(rows)), detrend, bounds, self._table)
        aside, others = self._no_moments(()), np.flatnonzero(~sums.is_added)
        power = sums.octaves[others].sum(axis=1)
        is_measured = (least_power < power) & (power < np.inf)
        if screen is not None and len(suspects := others[is_measured]):
            is_artefact = screen.is_artefact(sums.octaves[suspects])
            if len(cleared := suspects[~is_artefact]):
                sums.total[:] += self._summer.sums(rows, cleared, detrend, Bounds()).total
                sums.is_added[cleared] = True
            if is_artefact.any():
                artefacts = self._summer.sums(rows, suspects[is_artefact], detrend, Bounds())
                aside = self._moments(artefacts)
        return self._moments(sums), aside, others[~is_measured]

    def _moments(self, sums: Sums) -> Moments:
        """Of the rows that were added. Their bands are used up."""
        count, bands = sums.is_added.sum(), sums.bands
        mean = sums.total / max(count, 1)
        band_mean = np.add.reduceat(mean, self._edges[:-1])
        bands -= band_mean
        bands[~sums.is_added] = 0
        return Moments(np.array(count), np.array(0), mean, band_mean, band_scatter=bands.T @ bands)

    def _no_moments(self, further: tuple[int, ...]) -> Moments:
        return Moments.empty(further, self._edges[-1], len(self._edges) - 1)
