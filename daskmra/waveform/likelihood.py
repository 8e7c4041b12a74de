"""The likelihood of rows under a model, and its slopes: the E-step, in NumPy and SciPy."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskmra.waveform.copies import Copies, Sheet
from daskmra.waveform.draws import Draw
from daskmra.waveform.model import N_FOLDS, Model, Template
from daskmra.waveform.posterior import Posterior, read_posteriors
from daskmra.waveform.shapes import Real, Singles, wrapped
from daskmra.waveform.window import Batch

# Shifts further out than this many sds are strays, and say nothing of their law's moments.
_MOST_DEVIATIONS = 4.5


class Score(IntEnum):
    """Functions of u = (s − 1)/η and of the standardised shift w, less their means under the laws.

    For a law of shifts too wide to have moments, the last four are its two lowest harmonics.
    """

    U, U2, U3, U4, W, W2, UW, SPARE = range(8)


@dataclass(frozen=True)
class Tally:
    """Sums over the sound rows, for one template.

    Attributes:
        count: Of the rows that hold it.
        gradients: With respect to the samples, for each fold.
        scatter: The gradient with the rows' signs alternating: a draw of its own noise.
        scores: The posterior means of each `Score`.
        products: Of those means with each other, which is the information that the rows hold.
        scale_counts: The posterior of the scale, on the grid.
        shift_counts: That of the shift, on the points of its law.
    """

    count: float
    gradients: Real
    scatter: Real
    scores: Real
    products: Real
    scale_counts: Real
    shift_counts: Real

    @property
    def gradient(self) -> Real:
        return self.gradients.sum(axis=0)


@dataclass(frozen=True)
class Evidence:
    """Sums over rows.

    Attributes:
        n_rows: With the artefacts, which `count` leaves out.
        log_likelihood: With each row at the level of noise that suits it best, so that no artefact
            rules it and models of the noise can be compared.
        memberships: The products of the chances that a row holds each template, or none.
        offset: Each channel's mean.
    """

    n_rows: int
    count: int
    log_likelihood: float
    memberships: Real
    offset: Real
    tallies: tuple[Tally, ...]

    @property
    def gradient(self) -> Real:
        return np.array([tally.gradient for tally in self.tallies])


def add_evidence(parts: Sequence[Evidence]) -> Evidence:
    tallies = zip(*(part.tallies for part in parts), strict=True)
    return _added(parts, tallies=tuple(_added(same) for same in tallies))


def weigh(model: Model, batches: Iterable[Batch], *, with_slopes: bool = True) -> list[Evidence]:
    """Return the evidence of these rows: one sum, or none if there are no rows.

    With c a copy and products weighed by the noise's precision, a row y adds the posterior mean of
    ⟨y − c, ∂c/∂f⟩ to the gradient. Without slopes there are no tallies.
    """
    n_mixtures = 0 if not with_slopes else 1 if model.has_folds else 2
    readers = read_posteriors(model, batches, partial(_Weigher, n_mixtures))
    parts = [reader.evidence(fold) for fold, reader in readers.items()]
    return [add_evidence(parts)] if parts else []


def _added(parts: Sequence[Any], **given: Any) -> Any:
    names = (field.name for field in fields(parts[0]) if field.name not in given)
    return replace(parts[0], **{n: sum(getattr(p, n) for p in parts) for n in names}, **given)


class _Weigher:
    """Sums one fold's evidence. Rows are mixed plainly, and if there are no folds also by sign."""

    def __init__(self, n_mixtures: int, model: Model, copies: list[Copies]) -> None:
        self._model = model
        self._summers = [_Summer(one, n_mixtures) for one in copies] if n_mixtures else []
        self._parts: list[Evidence] = []

    def add(self, posterior: Posterior, places: NDArray[np.intp]) -> None:
        rows, window, levels = posterior.rows, self._model.window, self._model.levels
        # Where all rows have one level, an artefact shows in its energy.
        bursts = Draw(posterior).burst if levels.reliability and self._summers else None
        is_sound = levels.outlier_probability(posterior.left, bursts) < 0.5
        shares = is_sound / posterior.total
        chances = [one.add(posterior, shares, (-1.0) ** places) for one in self._summers]
        memberships = np.array([*chances, shares * posterior.empty])
        left = np.maximum(rows.energy - 2 * posterior.levels * posterior.log_ratio, 1e-3)
        misfit = window.n_values * np.log(left) + window.n_samples * window.noise.log_determinant
        self._parts.append(
            Evidence(
                n_rows=len(rows),
                count=int(is_sound.sum()),
                log_likelihood=-float(misfit.sum()) / 2,
                memberships=memberships @ memberships.T,
                offset=is_sound @ rows.values.mean(axis=-1),
                tallies=(),
            )
        )

    def evidence(self, fold: int) -> Evidence:
        return _added(self._parts, tallies=tuple(one.tally(fold) for one in self._summers))


class _Summer:
    """Sums one template's tally."""

    def __init__(self, copies: Copies, n_mixtures: int) -> None:
        self._copies, self._n_mixtures, sheets = copies, n_mixtures, copies.sheets
        self._template = sheets[0].template
        self._features = _features(self._template, sheets)
        self._moved = [
            np.zeros((s.scales.size, n_mixtures, *s.spectra.shape[1:]), complex) for s in sheets
        ]
        # The posterior, and then for each mixture the posterior times the squared gain.
        self._weights = [np.zeros((1 + n_mixtures, sheet.energy.size)) for sheet in sheets]
        self._scores, self._products = np.zeros(len(Score)), np.zeros((len(Score),) * 2)

    def add(self, posterior: Posterior, shares: Real, signs: Real) -> Real:
        """Return the chance that each row holds the template."""
        precise = shares / posterior.levels
        mixing = np.array([shares, precise, precise * signs], np.float32)[: 1 + self._n_mixtures]
        first, n_rows = posterior.sheets.index(self._copies.sheets[0]), len(shares)
        chances, scores = np.zeros(n_rows), np.zeros((n_rows, len(Score)))
        for i, sheet in enumerate(self._copies.sheets):
            gained = weights = posterior.weights[first + i]
            flat = weights.reshape(n_rows, -1)
            chances += shares * posterior.scale_weights[first + i].sum(axis=1)
            scores += shares[:, None] * (flat @ self._features[i])
            if self._template.gain_std:
                overlaps = posterior.overlaps[first + i]
                gains, variances = sheet.gains(overlaps, *posterior.nuisances(sheet))
                gained = weights * gains
                squared = (gained * gains + weights * variances).reshape(n_rows, -1)
                self._weights[i] += np.vstack([mixing[:1] @ flat, mixing[1:] @ squared])
            else:
                self._weights[i] += mixing @ flat
            self._moved[i] += sheet.moved_back(posterior.rows.spectra, gained, mixing[1:])
        self._scores += scores.sum(axis=0)
        self._products += scores.T @ scores
        return chances

    def tally(self, fold: int) -> Tally:
        slopes, scale_counts, shift_counts = [], [], np.zeros(())
        for sheet, moved, sums in zip(self._copies.sheets, self._moved, self._weights, strict=True):
            counts, *weights = sums.reshape(-1, *sheet.energy.shape)
            slopes.append(moved - np.stack([sheet.energy_slope(part) for part in weights], axis=1))
            scale_counts.extend(counts.sum(axis=1))
            shift_counts = shift_counts + self._template.shifts.counted(sheet.offsets, counts)
        mixtures = self._copies.gradients(slopes)
        if self._n_mixtures == 2:
            gradients, scatter = mixtures[:1], mixtures[1]
        else:
            gradients = np.zeros((N_FOLDS, *mixtures.shape[1:]))
            # A fold's gradient is the larger for its being left out.
            gradients[fold], scatter = mixtures[0], (-1) ** fold * (1 - 1 / N_FOLDS) * mixtures[0]
        return Tally(
            count=float(sum(scale_counts)),
            gradients=gradients,
            scatter=scatter,
            scores=self._scores,
            products=self._products,
            scale_counts=np.array(scale_counts),
            shift_counts=shift_counts,
        )


def _features(template: Template, sheets: Sequence[Sheet]) -> list[Singles]:
    """Return each `Score` at each copy, as (copies, scores) for each sheet."""
    law, tables, means = template.shifts, [], np.zeros(len(Score))
    for sheet in sheets:
        table = np.zeros((len(Score), *sheet.energy.shape), np.float32)
        u = sheet.deviations[:, None]
        table[: Score.W] = u ** np.arange(1, 5)[:, None, None]
        if law.is_compact:
            w = wrapped(sheet.offsets - law.mean, law.period) / law.std
            w *= abs(w) < _MOST_DEVIATIONS
            table[Score.W : Score.SPARE] = w, w**2, u * w
        else:
            angles = np.outer([1, 2], 2 * np.pi * sheet.shifts / law.period)
            table[Score.W :] = np.vstack([np.cos(angles), np.sin(angles)])[:, None]
        tables.append(table.reshape(len(Score), -1))
        means += tables[-1] @ sheet.prior.ravel()
    return [(table - means.astype(np.float32)[:, None]).T for table in tables]
