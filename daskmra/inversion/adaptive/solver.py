"""Gauss–Newton steps on the spectrum and the scalars together, learning the prior on the way."""

import math
from dataclasses import dataclass, replace

import numpy as np

from daskmra.inversion.adaptive.likelihood import (
    ETA_SQUARED,
    FLOOR_SHIFT,
    GAIN_VARIANCE,
    N_SCALARS,
    Linearisation,
    Model,
)
from daskmra.inversion.adaptive.measurements import Measurements, Trust
from daskmra.inversion.adaptive.prior import Inference, Kernel, envelope_of
from daskmra.inversion.adaptive.splines import Splines
from daskmra.inversion.problem import Array

MAX_ETA = 0.45
_MAX_ETA_STEP = 0.03
_ETA_SQUARED_SD, _GAIN_VARIANCE_SD, _SHAPE_VARIANCE_SD = 0.1, 0.5, 0.05
# Gain and shape variation cost accuracy, so each is fitted only if it shows by this many sd.
_SIGNIFICANT = 2.5
_QUIET_SHARE = 0.2
_ALL_SCALARS = np.ones(N_SCALARS)


@dataclass(frozen=True)
class State:
    """An estimate on the way, with what the last step learned about it."""

    splines: Splines
    unknowns: Array
    sd: Array
    kernel: Kernel
    envelope_exponent: float = 0.5

    @property
    def eta(self) -> float:
        return math.sqrt(self.unknowns[ETA_SQUARED])

    @property
    def max_eta(self) -> float:
        return min(MAX_ETA, self.splines.dilations.eta_limit)

    @property
    def eta_sd(self) -> float:
        """Convert the sd of η², in a way that stays finite at η = 0."""
        return (math.sqrt(self.eta**2 + 2 * self.sd[ETA_SQUARED]) - self.eta) / 2

    @property
    def gain_std(self) -> float:
        """The sd of a normal gain of mean 1 whose square has the relative variance found."""
        variance = min(max(self.unknowns[GAIN_VARIANCE], 0), 1.5)
        return math.sqrt(math.sqrt(2 / (2 - variance)) - 1)

    @property
    def coefficients(self) -> Array:
        return self.unknowns[:-N_SCALARS]

    def at_eta(self, eta: float) -> "State":
        unknowns = self.unknowns.copy()
        unknowns[ETA_SQUARED] = eta**2
        return replace(self, unknowns=unknowns)

    def on(self, splines: Splines) -> "State":
        """Carry the estimate over to other knots."""
        peak = self.splines.knots[np.argmax(self.coefficients)]
        old, new = (np.interp(peak, s.knots, np.gradient(s.knots)) for s in (self.splines, splines))
        kernel = self.kernel._replace(log_length=self.kernel.log_length + math.log(old / new))
        unknowns, sd = (
            np.append(self.splines.evaluate(values, splines.knots), values[-N_SCALARS:])
            for values in (self.unknowns, self.sd)
        )
        return State(splines, unknowns, sd, kernel, self.envelope_exponent)


@dataclass(frozen=True)
class Step:
    """Where one step led, and the linear problem that it solved."""

    state: State
    cost: float
    freedom: float
    linear: Linearisation
    inference: Inference
    scalars_used: Array

    def power_and_sd(self, n_bins: int) -> tuple[Array, Array]:
        wide = self.state.kernel.for_intervals()
        root = self.inference.posterior(wide, None, self.scalars_used).root[:, :-N_SCALARS]
        to_bins = self.state.splines.matrix(np.arange(n_bins, dtype=float))
        # The moments see the mean squared gain, but the signal is the one at the mean gain.
        to_bins /= (1 + self.state.unknowns[GAIN_VARIANCE]) ** 0.25
        return to_bins @ self.state.coefficients, np.linalg.norm(to_bins @ root.T, axis=1)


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
    """Take one step. With an `envelope`, the prior is held; without, it is learned anew."""
    linear = model.linearise(state.unknowns, trust, vary_eta=vary_eta)
    floor = data.floor[data.first_bin]
    scalar_mean = np.array([state.eta**2, 0, 0, 0])
    scalar_sd = np.array(
        [
            _ETA_SQUARED_SD if vary_eta else 0,
            data.floor_sd,
            _GAIN_VARIANCE_SD,
            _SHAPE_VARIANCE_SD,
        ]
    )
    learn = envelope is None
    envelope = learned_envelope(data, state) if envelope is None else envelope
    inference = Inference(linear, envelope, scalar_mean, scalar_sd)
    kernel, scalars_used = state.kernel, _ALL_SCALARS
    if learn:
        # The marginal likelihood often has a smooth peak and a rough one.
        kernel = inference.best_kernel(kernel, *[Kernel.rough(envelope.size)] * restart_kernel)
        free = inference.posterior(kernel, None, _ALL_SCALARS)
        shown = free.unknowns[GAIN_VARIANCE:] > _SIGNIFICANT * free.sd[GAIN_VARIANCE:]
        scalars_used = np.append([1.0, 1.0], shown)
    lower = np.zeros(state.unknowns.size)
    lower[FLOOR_SHIFT] = -floor
    posterior = inference.posterior(kernel, lower, scalars_used)

    unknowns = posterior.unknowns
    if vary_eta:
        # The model is far from linear in η, so a long step in it is cut short.
        reachable = np.clip(state.eta + _MAX_ETA_STEP * np.array([-1, 1]), 0, state.max_eta)
        wanted = unknowns[ETA_SQUARED] - state.eta**2
        allowed = np.clip(wanted, *(reachable**2 - state.eta**2))
        if state.eta >= state.max_eta - 1e-9 and wanted > 0:
            held = scalars_used * [0, 1, 1, 1]
            unknowns = inference.posterior(kernel, lower, held).unknowns
        elif allowed != wanted:
            unknowns = state.unknowns + allowed / wanted * (unknowns - state.unknowns)
    reached = replace(state, unknowns=unknowns, sd=posterior.sd, kernel=kernel)
    return Step(reached, posterior.cost, posterior.freedom, linear, inference, scalars_used)


def learned_envelope(data: Measurements, state: State) -> Array:
    coefficients = state.coefficients
    if data.floor_sd > 0:
        # A constant in g looks like noise in the mean, and the floor has first claim on it.
        power = state.splines.evaluate(
            coefficients, np.arange(data.first_bin, data.n_bins, dtype=float)
        )
        constant = min(np.quantile(power, _QUIET_SHARE), data.floor[0])
        coefficients = np.maximum(coefficients - constant, 0)
    return envelope_of(coefficients, state.sd[:-N_SCALARS], state.kernel, state.envelope_exponent)
