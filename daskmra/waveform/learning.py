"""Learning everything but the signals, in turns with climbing."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from daskmra.waveform.ascent import Climb, Rows, ascend
from daskmra.waveform.clean_rows import for_learning_gains, hides_scales, with_measured_scales
from daskmra.waveform.draws import Draws
from daskmra.waveform.guide import Given
from daskmra.waveform.laws import with_learned_scales, with_learned_shares, with_learned_shifts
from daskmra.waveform.levels import Levels
from daskmra.waveform.model import LEAST_EMPTY, N_FOLDS, Model, Template
from daskmra.waveform.noise import Noise
from daskmra.waveform.shapes import Real

# Steps that learn the prior anew. More let it follow the signal, and keep the summit moving.
_LEARNING_STEPS = 3
# A law with detail as fine as the grid may go back and forth. It is left after so many summits in
# a row that are no higher. Fewer stop a law that is on its way.
_IDLE_ROUNDS = 3
# The log likelihood for each row that new noise must add, beyond what chance gives its parameters.
# Less lets it take up what a slightly wrong waveform leaves.
_BETTER_NOISE = 0.1
# The band grows once it is this many times too narrow. It leaves an octave to spare.
_WIDER_BAND = 1.25
# The floor follows the signal once it is out by this much, in the logarithm.
_NEW_FLOOR = 0.4
# The χ² at which a gain or an exponent is first freed, and at which it then moves.
_FREED, _MOVED = 20.0, 6.0
# Rows are left out of their own signal if each one's noise there adds this much to its log odds,
# and the signal's error holds this share of its energy. Lower ones are slower for nothing.
_SELF_ATTRACTION, _NOISY_SIGNAL = 0.25, 0.01
# Rows that hold less signal than this in all, over the noise's variance, say nothing of its laws.
_LEAST_SEEN = 30.0
# Not tuned: fewer copies show no spread.
_LEAST_DRAWS = 8
# Not tuned: from a height that falls as the square of the length to one that grows so.
_MOST_EXPONENT = 2.0
# A change of the exponent that hardly changes a copy.
_SMALL_EXPONENT = 0.1


def settle(
    climb: Climb,
    rows: Rows,
    given: Given,
    *,
    steps: int,
    round_steps: int,
    rough: bool = False,
    slack: float = 1.0,
) -> Climb:
    """Climb and learn in turns, until neither changes anything or the steps are spent.

    A change of the model is not counted as a step, but each round takes at least one.
    """
    learning_steps, best, n_idle = _LEARNING_STEPS, -math.inf, 0
    while True:
        climb = ascend(
            climb,
            rows,
            given,
            steps=min(round_steps, steps),
            learning_steps=learning_steps,
            slack=slack,
        )
        steps -= max(climb.n_steps, 1)
        fit = climb.evidence.log_likelihood
        n_idle = n_idle + 1 if climb.converged and fit < best + 1 else 0
        best = max(best, fit) if climb.converged else fit
        if n_idle == _IDLE_ROUNDS:
            return climb
        draws = rows.draws(climb.model)
        levels = Levels.learned(draws.left, draws.burst, climb.model.window.n_values)
        revised = _revised(climb, draws, given, rough)
        if revised is climb.model and not _differ(levels, revised.levels):
            climb, learning_steps = replace(climb, model=replace(revised, levels=levels)), 0
            if climb.converged or steps <= 0:
                return climb
            continue
        if revised.window is not climb.model.window:
            best = -math.inf
            # The energies are on the scale of the noise.
            draws = rows.draws(replace(revised, levels=replace(levels, spread=math.inf)))
            levels = Levels.learned(draws.left, draws.burst, revised.window.n_values)
        revised = replace(revised, levels=levels).gridded(rough=rough)
        is_alike = (
            revised.window is climb.model.window and revised.has_folds == climb.model.has_folds
        )
        climb, learning_steps = Climb.at(revised, rows, climb.history * is_alike), _LEARNING_STEPS
        if steps <= 0:
            return climb.with_priors()


def with_folds_if_needed(climb: Climb) -> Model:
    model, count = climb.model, climb.evidence.count
    attraction = climb.freedom / count
    # Once begun they are kept longer, lest they come and go.
    slack = 2 if model.has_folds else 1
    is_needed = slack * attraction > max(_SELF_ATTRACTION, _NOISY_SIGNAL * model.snr)
    if is_needed == model.has_folds:
        return model
    folds = np.zeros((N_FOLDS, *model.signals.shape[1:])) if is_needed else None
    return model.with_templates(*(replace(one, folds=folds) for one in model.templates))


def _revised(climb: Climb, draws: Draws, given: Given, rough: bool) -> Model:
    """Return the climb's own model unless the rows call for another."""
    model = with_folds_if_needed(climb)
    if not given.is_in_every_row:
        model = with_learned_shares(model, climb.evidence)
    templates = []
    for i, (template, tally) in enumerate(
        zip(model.templates, climb.evidence.tallies, strict=True)
    ):
        if tally.count * min(model.window.snr(template.signal), _LEAST_SEEN) > _LEAST_SEEN:
            template = with_learned_shifts(template, tally, model.window)
            own = draws.of_template(i)
            if hides_scales(template, model):
                template = with_measured_scales(template, own, given, model)
            else:
                template = with_learned_scales(template, tally, given, model, rough=rough)
            template = _with_learned_gains(
                template, for_learning_gains(own, template, model), given
            )
        if model.guide is None:
            template = _with_band(template, climb.priors[i].band_for(template.signal))
        templates.append(template)
    if tuple(templates) != model.templates:
        model = model.with_templates(*templates)
    model = _with_learned_noise(model, draws, given)
    # The estimate knew nothing of empty rows.
    if model.guide is not None and model.empty_share > 10 * LEAST_EMPTY:
        return replace(model, guide=None)
    return model


def _differ(new: Levels, old: Levels) -> bool:
    if abs(new.reliability - old.reliability) > 0.3:
        return True
    is_rescaled = new.reliability > 0 and abs(math.log(new.energy / old.energy)) > 0.1
    return is_rescaled or new.limit > 1.5 * old.limit


def _with_band(template: Template, band: float) -> Template:
    return replace(template, band=band) if band > _WIDER_BAND * template.band else template


def _with_learned_noise(model: Model, draws: Draws, given: Given) -> Model:
    window, n_rows = model.window, max(int(draws.is_sound.sum()), 1)
    old = replace(window.noise, floor=0.0)
    if given.noise is None:
        measured = draws.covariance[0] / n_rows
        new = Noise.fitted(measured, n_rows, window.n_samples)
        # Under the floor, a change makes no difference.
        floored = replace(new, floor=window.noise.floor * _variance(old) / _variance(new))
        measured = measured.copy()
        measured[0] += window.noise.floor * old.covariance[0]
        gain = window.n_samples * (window.noise.misfit(measured) - floored.misfit(measured)) / 2
        least = _BETTER_NOISE if model.trusts_guide or new.order or old.order else _MOVED / n_rows
        if gain > least + new.covariance.size / n_rows:
            return replace(model.with_noise(new), guide=model.guide if gain < 1 else None)
        # The errors of clean rows follow their real noise, however far under the floor it lies.
        if model.is_clean:
            other = model.with_noise(new)
            if abs(math.log(other.real_share / model.real_share)) > _NEW_FLOOR:
                return other
    refloored = model.with_noise(old)
    change = math.log(
        (refloored.window.noise.floor + old.quietest) / (window.noise.floor + old.quietest)
    )
    return refloored if abs(change) > _NEW_FLOOR else model


def _variance(noise: Noise) -> float:
    return float(np.trace(noise.covariance[0]))


def _with_learned_gains(template: Template, draws: Draws, given: Given) -> Template:
    """Fit how the drawn copies' gains follow the scale, and how much they vary besides."""
    if given.is_in_every_row or len(draws.gain) < _LEAST_DRAWS:
        return template
    noise = draws.gain_variance
    weights = 1 / (noise + template.gain_std**2)
    gains, logs = (
        values - np.average(values, weights=weights) for values in (draws.gain, np.log(draws.scale))
    )
    exponent = template.exponent
    if given.dilations.learns_exponent and weights @ logs**2 > 1:
        exponent = _exponent(exponent, given.dilations.amplitude_exponent, gains, logs, weights)
    std = _gain_std(template.gain_std, gains - (exponent - template.exponent) * logs, noise)
    if (exponent, std) == (template.exponent, template.gain_std):
        return template
    return replace(template, exponent=exponent, gain_std=std)


def _exponent(old: float, named: float, gains: Real, logs: Real, weights: Real) -> float:
    """Regress the gains on the log scales. The named exponent holds unless they reject it."""
    information = float(weights @ logs**2)
    slope = float(weights @ (gains * logs)) / information
    precision = information / max(float(np.mean(weights * (gains - slope * logs) ** 2)), 1)
    new = float(np.clip(old + slope, -_MOST_EXPONENT, _MOST_EXPONENT))
    if precision * (new - named) ** 2 < (_FREED if old == named else 1):
        return named if abs(new - named) < _SMALL_EXPONENT else old
    return old if precision * slope**2 < _MOVED or abs(slope) < _SMALL_EXPONENT / 2 else new


def _gain_std(old: float, gains: Real, noise: Real) -> float:
    def misfit(std: float) -> float:
        return float(np.sum(gains**2 / (noise + std**2) + np.log(noise + std**2)))

    new = float(minimize_scalar(misfit, bounds=(0, 2), method="bounded").x)
    new = new if misfit(0) - misfit(new) >= _MOVED else 0.0
    return new if misfit(old) - misfit(new) > (_MOVED if old else _FREED) else old
