"""Where each row holds which signal: its posterior over every copy, a tile of rows at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from daskmra.waveform.copies import Copies, Sheet
from daskmra.waveform.model import N_FOLDS, Model
from daskmra.waveform.shapes import Real, Singles
from daskmra.waveform.window import Batch

# Keeps exponentials out of the slow subnormal range.
_LEAST_LOG = np.float32(-40)
# A tile's copies over all its rows, and its fewest and most rows. Larger tiles make fewer calls;
# smaller ones stay in the cache.
_TILE_COPIES, _TILE_ROWS = 2**20, (8, 256)


class Posterior:
    """The posterior of a tile of rows.

    Attributes:
        overlaps: For each sheet, each row's product with each copy.
        weights: The same for the posterior, which is `weights` over `total`.
        empty: The weight of noise alone.
        left: The energy that each row's likeliest copy leaves, with the price of choosing it.
        log_ratio: The log likelihood, against noise alone at the row's level.
    """

    def __init__(self, model: Model, sheets: Sequence[Sheet], rows: Batch) -> None:
        self.model, self.sheets, self.rows = model, sheets, rows
        self.overlaps = [sheet.overlaps(rows.spectra) for sheet in sheets]
        self.levels: Real = np.ones(1)
        self._added_variance: Real = np.zeros(1)
        self._odds, self._peak = self._log_odds()
        self.left = rows.energy - 2 * self._peak
        if model.levels.reliability:
            self.reweigh(model.levels.of(self.left), np.zeros(1))
        else:
            self._exponentiate()

    def reweigh(self, levels: Real, added_variance: Real) -> None:
        """Give each row this level of noise, and a gain that varies this much more."""
        self.levels, self._added_variance = levels, added_variance
        self._odds, self._peak = self._log_odds()
        self._exponentiate()

    def nuisances(self, sheet: Sheet) -> tuple[Singles, Singles]:
        """Return the rows' levels and the variances of their gains, as `Sheet` takes them."""
        variances = sheet.template.gain_std**2 + self._added_variance
        return _by_row(self.levels), _by_row(variances)

    def _log_odds(self) -> tuple[list[Singles], Real]:
        odds = [
            sheet.log_odds(overlaps, *self.nuisances(sheet))
            for sheet, overlaps in zip(self.sheets, self.overlaps, strict=True)
        ]
        peak = np.max([part.reshape(len(part), -1).max(axis=1) for part in odds], axis=0)
        return odds, np.maximum(peak, np.float32(np.log(self.model.empty_share))).astype(float)

    def _exponentiate(self) -> None:
        for odds in self._odds:
            odds -= _by_row(self._peak)
            np.exp(np.clip(odds, _LEAST_LOG, np.float32(0), out=odds), out=odds)
        self.weights = self._odds
        self.scale_weights = [w @ np.ones(w.shape[-1], np.float32) for w in self.weights]
        self.empty = np.exp(np.log(self.model.empty_share) - self._peak)
        self.total = self.empty + sum(part.sum(axis=1, dtype=float) for part in self.scale_weights)
        self.log_ratio = self._peak + np.log(self.total)


class Reader(Protocol):
    """Gathers something from the posteriors of one fold's rows."""

    def add(self, posterior: Posterior, places: NDArray[np.intp]) -> None: ...


AnyReader = TypeVar("AnyReader", bound=Reader)


def read_posteriors(
    model: Model, batches: Iterable[Batch], reader_of: Callable[[Model, list[Copies]], AnyReader]
) -> dict[int, AnyReader]:
    """Return a reader for each fold that has rows, or for fold 0 alone if the model has none.

    Each is shown its rows' posteriors, and their places among all the rows.
    """
    readers: dict[int, tuple[AnyReader, Model, list[Sheet]]] = {}
    first = 0
    for batch in batches:
        for fold, places, rows in _folds(model, batch):
            if fold not in readers:
                own = model.without_fold(fold)
                copies = [Copies(template, own.window) for template in own.templates]
                sheets = [sheet for one in copies for sheet in one.sheets]
                readers[fold] = reader_of(own, copies), own, sheets
            reader, own, sheets = readers[fold]
            size = int(np.clip(_TILE_COPIES // sum(s.energy.size for s in sheets), *_TILE_ROWS))
            for start in range(0, len(rows), size):
                tile = slice(start, start + size)
                reader.add(Posterior(own, sheets, rows[tile]), first + places[tile])
        first += len(batch)
    return {fold: readers[fold][0] for fold in sorted(readers)}


def _folds(model: Model, batch: Batch) -> Iterator[tuple[int, NDArray[np.intp], Batch]]:
    """A row's values set its fold, so it meets the same signal wherever and whenever it is read."""
    if not model.has_folds:
        yield 0, np.arange(len(batch)), batch
        return
    folds = batch.keys % N_FOLDS
    for fold in np.unique(folds):
        places = np.flatnonzero(folds == fold)
        yield int(fold), places, batch[places]


def _by_row(values: Real) -> Singles:
    return values.astype(np.float32)[:, None, None]
