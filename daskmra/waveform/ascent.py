"""Climbing the posterior with L-BFGS, for which EM's sums are the gradient."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from daskmra.waveform.likelihood import Evidence, Model
from daskmra.waveform.prior import Prior
from daskmra.waveform.scaling import Rescaling
from daskmra.waveform.shapes import Real, aligned, angular_frequencies, filtered, stretched

# Past steps kept. More know the curvature in more directions, and from further back on the hill.
_MEMORY = 16
# The summit is reached when a step promises less log posterior, or less relative change. Lower
# values spend passes over the rows on changes within the noise; higher ones stop short.
_LEAST_GAIN, _LEAST_CHANGE = 2.0, 1e-3
# As shares of the signal: the longest step, and one too long for its slopes to give its gain. A
# higher first overshoots more often; a lower second lets rescaling blur the gain of more steps.
_MOST_CHANGE, _LONG_STEP = 0.4, 0.1
# For each row. A past step that met less is ignored. More slows the climb along flat directions.
_LEAST_CURVATURE = 0.005


class Weigh(Protocol):
    """Sums a model's evidence over a fixed set of rows."""

    def __call__(self, model: Model, *, with_gradient: bool = True) -> Evidence: ...


@dataclass(frozen=True)
class Climb:
    """A model, its evidence, and past steps with the fall in gradient a row along each."""

    model: Model
    evidence: Evidence
    history: tuple[tuple[Real, Real], ...] = ()
    converged: bool = False


def ascend(climb: Climb, weigh: Weigh, *, steps: int, learning_steps: int) -> Climb:
    """Call `weigh` at most `steps` times. The prior is held still after `learning_steps`."""
    # With no past steps to show the curvature, the first tends to overshoot.
    prior, caution = None, 1.0 if climb.history else 0.5
    for step in range(steps + 1):
        model, evidence = climb.model, climb.evidence
        if prior is None or step < learning_steps:
            prior = Prior.learn(model.signal, evidence, model.guide)
        rescaling = Rescaling.wanted(model, evidence)
        held = _held_directions(model, with_stretch=rescaling is not None)
        slope = _without(held, evidence.gradient - prior.pull(model.signal))
        move = _direction(climb, prior, held, slope)
        change = np.linalg.norm(move) / np.linalg.norm(model.signal)
        if rescaling is not None and not rescaling.is_notable:
            rescaling = None
        if rescaling is None and (slope @ move / 2 < _LEAST_GAIN or change < _LEAST_CHANGE):
            return replace(climb, converged=True)
        if step == steps:
            break

        move *= caution / max(1, change / _MOST_CHANGE)
        trial, history = replace(model, signal=model.signal + move), climb.history
        if rescaling is not None:
            trial = rescaling.apply(trial)
        found = weigh(trial)
        gradient = found.gradient
        if rescaling is not None:
            gradient = stretched(gradient, 1 / rescaling.stretch)
        history = (*history[1 - _MEMORY :], (move, (evidence.gradient - gradient) / evidence.count))
        # The slopes at both ends give the gain, free of what rescaling did to the likelihood.
        gain = (slope + gradient - prior.pull(model.signal + move)) @ move / 2
        if np.linalg.norm(move) > _LONG_STEP * np.linalg.norm(model.signal):
            penalty = prior.pull(move) @ (model.signal + move / 2)
            gain = found.log_likelihood - evidence.log_likelihood - penalty
        if gain < 0:
            climb, caution = Climb(model, evidence, history), caution / 2
            continue
        if rescaling is not None:
            history = tuple(
                (rescaling.carry(m, model), rescaling.carry(f, model)) for m, f in history
            )
        climb, caution = Climb(trial, found, history), min(2 * caution, 1.0)
    return replace(climb, converged=False)


def best_turn(climb: Climb, weigh: Weigh) -> Climb:
    """Turn the phase of all frequencies alike, if that is likelier. Half a turn flips the sign.

    For an oscillating signal the likelihood is nearly flat this way, and gradients are no guide.
    """
    model = climb.model

    def turned(angle: float) -> Model:
        # Kept in line with the original, it shares the grid's rounding, which then cancels.
        signal = aligned(filtered(model.signal, np.exp(1j * angle)), model.signal)
        return replace(model, signal=signal)

    angles = 2 * np.pi * np.arange(3) / 3
    others = [weigh(turned(angle), with_gradient=False).log_likelihood for angle in angles[1:]]
    best = float(np.angle(np.array([climb.evidence.log_likelihood, *others]) @ np.exp(1j * angles)))
    if abs(best) < 0.2:
        return climb
    trial = turned(best)
    found = weigh(trial)
    return Climb(trial, found) if found.log_likelihood > climb.evidence.log_likelihood else climb


def _held_directions(model: Model, *, with_stretch: bool) -> Real:
    """Return orthonormal columns that shift the signal, and that stretch it."""
    signal = model.signal
    derivative = filtered(signal, 1j * angular_frequencies(signal.size))
    directions = [derivative]
    if with_stretch:
        stretch = derivative * (np.arange(signal.size) - signal.size // 2) + signal / 2
        directions.append(filtered(stretch, model.guide.in_band))
    return np.linalg.qr(np.transpose(directions))[0]


def _without(held: Real, vector: Real) -> Real:
    return vector - held @ (vector @ held)


def _direction(climb: Climb, prior: Prior, held: Real, slope: Real) -> Real:
    """The two-loop recursion. Steps taken on fewer rows or under another prior still count."""
    signal, pairs = climb.model.signal, []
    # Every row tells the amplitude, aligned or not, so the curvature that way is known.
    guide = climb.model.guide
    amplitude = (signal, filtered(signal, guide.precision) / (1 + guide.gain_std**2 * guide.snr))
    for move, fall in (amplitude, *climb.history):
        move = _without(held, move)
        bend = _without(held, climb.evidence.count * fall + prior.pull(move))
        # A step that met next to no curvature would send the next one out of sight.
        if (curvature := move @ bend) > _LEAST_CURVATURE * climb.evidence.count * move @ move:
            pairs.append((move, bend, curvature))
    shares = []
    for move, bend, curvature in reversed(pairs):
        shares.append(move @ slope / curvature)
        slope = slope - shares[-1] * bend
    direction = _without(held, prior.spread(slope))
    for (move, bend, curvature), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - bend @ direction / curvature) * move
    return direction
