"""The whole recovery: each half of the rows by itself, and then all of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskmra.execution import one_blas_thread
from daskmra.waveform.ascent import Climb, Weigh, ascend, best_turn
from daskmra.waveform.grid import Grid
from daskmra.waveform.guide import Guide
from daskmra.waveform.likelihood import Model
from daskmra.waveform.passes import Passes, Selection
from daskmra.waveform.shapes import Real, aligned, centred, filtered, likeness

# Is told each further share of the work that is done.
Report = Callable[[float], None]

# The search's sample, which one task holds. More tell the hills apart better, for time and memory.
_ROWS_TO_SEARCH, _VALUES_TO_SEARCH = 2048, 2**23
# Of the rows from stage to stage. More saves stages, and starts each further from its summit.
_GROWTH = 4
# Steps that learn the prior anew. More let it follow the signal, and keep the summit moving.
_LEARNING_STEPS = 3
# Halves this alike are on one hill, and their mean is the best start for all the rows.
_SAME_HILL = 0.9
# These only pace the progress bar. With two halves they sum to 1.
_SEARCH_SHARE, _HALF_SHARE, _WHOLE_SHARE = 0.1, 0.3, 0.3


@dataclass(frozen=True)
class Recovery:
    """Waveforms in the units of the observations, with the halves' moved into line."""

    signal: Real
    half_signal: Real
    eta: float
    reproducibility: float
    converged: bool


def recover(
    passes: Passes,
    guide: Guide,
    half_guides: Sequence[Guide | None],
    seed: int,
    max_iterations: int,
    report: Report,
) -> Recovery:
    """Recover the waveform.

    A half's guide comes from its own rows, and its starts from its own random stream. A half in
    which no signal was found has none. It borrows `guide`, so the two are then not compared.
    """
    guides = [own or guide for own in half_guides]
    sample = min(_ROWS_TO_SEARCH, _VALUES_TO_SEARCH // guide.n_samples)
    stride = max(1, round(passes.n_rows / 2 / sample))
    seeds = np.random.SeedSequence(seed).spawn(2)
    jobs = [
        (Selection(passes.n_rows, half=i, stride=stride), guides[i], seeds[i]) for i in range(2)
    ]
    with one_blas_thread():
        found = passes.search(jobs, lambda n_done: report(n_done * _SEARCH_SHARE / 2))
        strides = [_GROWTH**k for k in range(32, 0, -1) if 2 * _GROWTH**k <= stride] + [1]
        halves = []
        for half, model in enumerate(found):
            history: tuple[tuple[Real, Real], ...] = ()
            for step in strides:
                share = _HALF_SHARE / step / sum(1 / s for s in strides)
                selection = Selection(passes.n_rows, half=half, stride=step)
                with _Stage(passes, selection, share, report) as weigh:
                    climb = best_turn(_begin(model, history, weigh), weigh)
                    climb = _finish(climb, weigh, max_iterations)
                model, history = climb.model, climb.history
            halves.append(climb)
        one, other = map(_waveform, halves)
        with _Stage(passes, Selection(passes.n_rows), _WHOLE_SHARE, report) as weigh:
            eta = float(np.mean([c.model.eta for c in halves])) if guide.eta_std else guide.eta
            whole = _finish(_join(one, other, eta, guide, weigh), weigh, max_iterations)

    signal = centred(_waveform(whole))
    return Recovery(
        signal=signal + _baseline(signal, whole),
        half_signal=np.array([aligned(half, signal) for half in (one, other)])
        + np.array([[_baseline(_waveform(half), half)] for half in halves]),
        eta=whole.model.eta,
        reproducibility=likeness(one, other) if all(half_guides) else math.nan,
        converged=whole.converged and not whole.model.grid.is_too_coarse,
    )


class _Stage:
    """Weighs models on one selection of rows, and reports its share of the work as it goes."""

    def __init__(self, passes: Passes, selection: Selection, share: float, report: Report) -> None:
        self._passes, self._selection, self._left, self._report = passes, selection, share, report

    def __enter__(self) -> Weigh:
        return partial(self._passes.weigh, self._selection, self._advance)

    def __exit__(self, *error: object) -> None:
        self._report(self._left)

    def _advance(self, rows: int) -> None:
        # The number of passes is not known ahead, so each counts for a part of what is left.
        done = self._left * rows / self._passes.n_rows / 6
        self._left -= done
        self._report(done)


def _begin(model: Model, history: tuple[tuple[Real, Real], ...], weigh: Weigh) -> Climb:
    model = replace(model, grid=Grid.resolving(model.signal, model.eta, model.guide))
    return Climb(model, weigh(model), history)


def _finish(climb: Climb, weigh: Weigh, steps: int) -> Climb:
    return ascend(climb, weigh, steps=steps, learning_steps=_LEARNING_STEPS)


def _join(one: Real, other: Real, eta: float, guide: Guide, weigh: Weigh) -> Climb:
    """Begin on all the rows from the halves' mean or, if they disagree, from the likelier."""
    starts = (
        [(one + aligned(other, one)) / 2] if likeness(one, other) > _SAME_HILL else [one, other]
    )
    signals = [filtered(centred(start), guide.in_band) / guide.unit for start in starts]
    models = [Model(signal, eta, Grid.resolving(signal, eta, guide), guide) for signal in signals]
    climbs = [Climb(model, weigh(model)) for model in models]
    return max(climbs, key=lambda climb: climb.evidence.log_likelihood)


def _waveform(climb: Climb) -> Real:
    return climb.model.guide.unit * climb.model.signal


def _baseline(signal: Real, climb: Climb) -> float:
    """Return the constant that the rows hold besides the signal. The likelihood ignores it."""
    guide, evidence = climb.model.guide, climb.evidence
    if guide.detrend is not None:
        return 0.0
    scales, weights = guide.dilations.quadrature(climb.model.eta, n_nodes=32)
    area = weights @ scales ** (1 + guide.dilations.amplitude_exponent)
    return guide.unit * evidence.level / evidence.count - area * signal.mean()
