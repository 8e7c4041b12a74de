"""Gauss–Newton steps on the spectrum and the scalars together, learning the prior on the way."""

import math
from dataclasses import dataclass, replace

import numpy as np

from daskmra.inversion.adaptive.assumptions import (
    ETA_SQUARED,
    EXPONENT_SHIFT,
    FLOOR_SHIFT,
    GAIN_VARIANCE,
    LEAKAGE,
    LEVEL_VARIANCE,
    LEVEL_WITH_GAIN,
    SHAPE_VARIANCE,
)
from daskmra.inversion.adaptive.bends import relearned_sd
from daskmra.inversion.adaptive.laws import USUAL_BEND_SD, Law
from daskmra.inversion.adaptive.likelihood import Linearisation, Model
from daskmra.inversion.adaptive.measurements import Measurements, Trust
from daskmra.inversion.adaptive.prior import Inference, Kernel, Posterior, envelope_of
from daskmra.inversion.adaptive.state import State
from daskmra.inversion.problem import Array

# The model is far from linear in these, so a longer step is cut short: in η, in the exponent, in
# the log floor, and in the rms of the log density of s.
_MAX_ETA_STEP, _MAX_EXPONENT_STEP, _MAX_FLOOR_STEP, _MAX_LAW_STEP = 0.03, 1.0, 1.0, 0.6
# The averaging integral diverges at −1.
_LEAST_POWER_EXPONENT = -0.8
# These cost accuracy, so each is fitted only if it shows by this many sd.
_OPTIONAL, _SIGNIFICANT = [LEVEL_WITH_GAIN, GAIN_VARIANCE, SHAPE_VARIANCE], 2.5
# This quantile of g over the floor's shape is taken for a copy of the floor. Higher takes part of a
# broad signal for noise; lower leaves noise in g.
_QUIET_SHARE = 0.2
# The bends' prior was learned from the same data, so intervals take it as this much wider.
_BENDS_WIDENED = 2.0


@dataclass(frozen=True)
class Step:
    """Where one step led, and the linear problem that it solved."""

    state: State
    cost: float
    freedom: float
    linear: Linearisation
    inference: Inference
    scalars_used: Array
    law: Law

    def power_and_sd(self, n_bins: int) -> tuple[Array, Array]:
        state, used = self.state, self.scalars_used.copy()
        used[: state.assumptions.shape_slice.start] *= _BENDS_WIDENED**2
        kernel = state.kernel.for_intervals()
        root = self.inference.posterior(kernel, lower=None, scalars_used=used).root
        to_bins = state.splines.matrix(np.arange(n_bins, dtype=float))
        # The moments see the mean squared gain, but the signal is the one at the mean gain.
        to_bins /= (1 + state.unknowns[GAIN_VARIANCE]) ** 0.25
        sd = np.linalg.norm(to_bins @ root[:, : state.splines.size].T, axis=1)
        return to_bins @ state.coefficients, sd


def take_step(
    data: Measurements,
    model: Model,
    state: State,
    trust: Trust,
    *,
    vary_eta: bool,
    envelope: Array | None = None,
    restart_kernel: bool = False,
) -> Step:
    """Take one step. With an `envelope`, the prior is held; without, it is learned anew.

    It heads for the δ that minimises the linearised χ²(x + δ) − 2 log prior(x + δ) within the
    bounds, and stops short where the linearisation would not hold.
    """
    linear = model.linearise(state.unknowns, trust, vary_eta=vary_eta)
    prior_mean, prior_sd, used = _prior_of_extras(data, state, vary_eta)
    learn = envelope is None
    envelope = learned_envelope(data, state) if envelope is None else envelope
    inference = Inference(linear, envelope, prior_mean, prior_sd)
    kernel = state.kernel
    if learn:
        # The marginal likelihood often has a smooth peak and a rough one.
        kernel = inference.best_kernel(
            used, kernel, *[Kernel.rough(envelope.size)] * restart_kernel
        )
        free = inference.posterior(kernel, lower=None, scalars_used=used)
        used[_OPTIONAL] *= free.unknowns[_OPTIONAL] > _SIGNIFICANT * free.sd[_OPTIONAL]
        # Denied a gain that has yet to show, a free law would imitate it with very short copies.
        if state.assumptions.learns_law and not state.holds_law:
            used[GAIN_VARIANCE] = 1
    lower = _lower_bounds(data, state)
    posterior = inference.posterior(kernel, lower, used)
    if state.assumptions.shapes is not None and trust.shapes is None:
        # Most patterns end at their bound of zero, and the cost should not count them as free.
        shapes = state.assumptions.shape_slice
        used[shapes] = posterior.unknowns[shapes] > 0
        posterior = inference.posterior(kernel, lower, used)

    unknowns = posterior.unknowns
    if state.eta >= state.max_eta - 1e-9 and unknowns[ETA_SQUARED] > state.eta**2:
        held = used.copy()
        held[ETA_SQUARED] = 0
        unknowns = inference.posterior(kernel, lower, held).unknowns
    change = unknowns - state.unknowns
    reached = replace(
        state,
        unknowns=np.maximum(state.unknowns + _safe_share(state, model.law, change) * change, lower),
        sd=posterior.sd,
        kernel=kernel,
        prior_sd=_relearned_prior_sd(state, posterior) if learn else state.prior_sd,
    )
    return Step(
        state=reached,
        cost=posterior.cost,
        freedom=posterior.freedom,
        linear=linear,
        inference=inference,
        scalars_used=used,
        law=model.law,
    )


def learned_envelope(data: Measurements, state: State) -> Array:
    coefficients = state.coefficients
    if not data.floor_is_given:
        # A copy of the floor in g looks like noise in the mean, so the floor has first claim on it.
        bins = np.arange(float(data.first_bin), data.n_bins)
        shape = data.floor_shape[data.first_bin :]
        ratios = state.splines.evaluate(coefficients, bins) / shape
        share = np.quantile(ratios[shape >= min(1, np.median(shape))], _QUIET_SHARE)
        copy = min(share, data.floor.mean()) * np.interp(state.splines.knots, bins, shape)
        coefficients = np.maximum(coefficients - copy, 0)
    sd = state.sd[: state.splines.size]
    return envelope_of(coefficients, sd, state.kernel, state.envelope_exponent)


def _prior_of_extras(
    data: Measurements, state: State, vary_eta: bool
) -> tuple[Array, Array, Array]:
    """Return the mean and the sd of the unknowns after the coefficients, and which are free."""
    sd = state.prior_sd.copy()
    sd[FLOOR_SHIFT] = data.floor_sd
    mean, used = np.zeros(sd.size), np.ones(sd.size)
    mean[ETA_SQUARED] = state.eta**2
    used[ETA_SQUARED] = vary_eta
    used[EXPONENT_SHIFT] = state.assumptions.learns_exponent
    used[FLOOR_SHIFT] = state.assumptions.colour is None
    used[LEAKAGE] = data.is_coloured
    used[[LEVEL_VARIANCE, LEVEL_WITH_GAIN]] = data.level_variance > 0
    used[SHAPE_VARIANCE] = state.assumptions.shapes is None
    if state.holds_law:
        law = state.assumptions.law_slice
        mean[law], used[law] = state.unknowns[law], 0
    return mean, sd, used


def _lower_bounds(data: Measurements, state: State) -> Array:
    lower = np.zeros(state.unknowns.size)
    lower[state.splines.size : state.assumptions.shape_slice.start] = -np.inf
    lower[EXPONENT_SHIFT] = _LEAST_POWER_EXPONENT - state.assumptions.dilations.power_exponent
    lower[FLOOR_SHIFT] = -data.floor.mean() if data.is_coloured else -data.floor[data.first_bin]
    return lower


def _safe_share(state: State, law: Law, change: Array) -> float:
    """Return how much of a step stays where the linearised model holds."""
    assumptions = state.assumptions
    reachable = np.clip(
        state.eta + _MAX_ETA_STEP * np.array([-1, 1]), 0, max(state.max_eta, state.eta)
    )
    wanted = change[ETA_SQUARED]
    allowed = np.clip(wanted, *(reachable**2 - state.eta**2))
    reshaped = law.reshapings @ change[assumptions.law_slice] / law.weights.clip(1e-30)
    lengths = [
        abs(change[EXPONENT_SHIFT]) / _MAX_EXPONENT_STEP,
        math.sqrt(law.weights @ reshaped**2) / _MAX_LAW_STEP,
        np.max(reshaped / np.maximum(-np.log(law.weights.clip(1e-30)) / 2, 2)),
    ]
    if assumptions.colour is not None:
        in_floor = assumptions.colour.basis @ change[assumptions.colour_slice]
        lengths.append(np.abs(in_floor).max() / _MAX_FLOOR_STEP)
    return min(allowed / wanted if wanted else 1.0, 1 / max(1, *lengths))


def _relearned_prior_sd(state: State, posterior: Posterior) -> Array:
    assumptions = state.assumptions
    prior_sd = state.prior_sd.copy()
    curves = []
    if assumptions.learns_law and not (assumptions.stiff_law or state.holds_law):
        curves.append((assumptions.law_slice, USUAL_BEND_SD))
    if assumptions.colour is not None and assumptions.colour.usual_sd.size > 2:
        # The level and the slope come first, and are no bends.
        place = assumptions.colour_slice
        curves.append((slice(place.start + 2, place.stop), assumptions.colour.usual_sd[2:]))
    for place, usual_sd in curves:
        bends, sd = posterior.unknowns[place], posterior.sd[place]
        prior_sd[place] = relearned_sd(bends, sd, prior_sd[place], usual_sd)
    return prior_sd
