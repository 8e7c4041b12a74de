"""The search for η: a scan of all values, a descent from the best, a walk over the plausible."""

from dataclasses import replace

import numpy as np

from daskmra.dilations import Dilations
from daskmra.inversion.adaptive.detection import Detection
from daskmra.inversion.adaptive.knots import place_knots
from daskmra.inversion.adaptive.likelihood import N_SCALARS, Model
from daskmra.inversion.adaptive.measurements import Measurements, Trust
from daskmra.inversion.adaptive.prior import Kernel, envelope_of
from daskmra.inversion.adaptive.solver import MAX_ETA, State, Step, learned_envelope, take_step
from daskmra.inversion.adaptive.splines import Splines
from daskmra.inversion.problem import Array

TRIAL_ETAS = np.linspace(0, MAX_ETA, 16)

_COARSE_KNOTS, _FINE_KNOTS, _MOST_KNOTS = 90, 200, 800
_COARSE_NODES, _FINE_NODES = 30, 70
# The scan uses no more than this χ² of signal, so that its grid cannot step over a minimum.
_SCAN_MEAN_INFORMATION, _SCAN_COVARIANCE_INFORMATION = 3000.0, 1000.0
_LEAST_ADDED_FLOOR = 1e-4
_SHAPE_ERRORS, _WORTHWHILE_GAIN = (0.005, 0.025, 0.125), 5.0
_TOLERATED_LOSS = 50.0
_OUTLIER = 4.5
_MAX_STEPS = 7
_WALK_STRIDE, _IMPLAUSIBLE_COST = 0.02, 14.0


class Search:
    """The search under one assumption on what becomes of power compressed beyond Nyquist."""

    def __init__(
        self, data: Measurements, detection: Detection, dilations: Dilations, *, aliased: bool
    ) -> None:
        self._data, self._dilations, self._aliased = data, dilations, aliased
        centre = np.average(np.arange(data.n_bins), weights=data.level)
        self._centre = max(float(centre), 4.0)
        self._coarse = self._splines(detection.found, _COARSE_KNOTS)
        self._scan_trust = self._tempered()

    def scan(self, etas: Array) -> list[Step]:
        """Fit each η from scratch, on few knots."""
        data, splines = self._data, self._coarse
        level = np.interp(
            splines.knots, np.arange(data.n_bins), data.level, right=0 if self._aliased else None
        )
        kernel = Kernel.rough(splines.size)
        broad = envelope_of(level + 0.03, np.zeros_like(level), kernel, 0.5)
        zeros = np.zeros(splines.size + N_SCALARS)
        steps = []
        for eta in etas:
            model = self._model(splines, eta, _COARSE_NODES)
            # At g = 0 the covariance has no slope, so the first step fits the mean alone.
            state = State(splines, zeros, zeros, kernel).at_eta(eta)
            for envelope in (broad, broad, None, None):
                step = take_step(
                    data, model, state, self._scan_trust, vary_eta=False, envelope=envelope
                )
                state = step.state
            steps.append(step)
        return steps

    def descend(self, state: State, *, vary_eta: bool) -> Step:
        """Bring in all the information by stages, on knots moved to where the estimate lies."""
        for exponent in (1.0, 0.75):
            state = self._step(state, self._annealed(exponent), _COARSE_NODES, vary_eta).state
        n_knots = _FINE_KNOTS
        state = state.on(self._splines(self._support(state), n_knots))
        for exponent in (0.5, 0.25):
            state = self._step(state, self._annealed(exponent), _FINE_NODES, vary_eta).state
        step = self._fit_strictly(state, vary_eta)
        while n_knots < _MOST_KNOTS and self._needs_more_knots(step):
            n_knots *= 2
            finer = self._splines(self._support(step.state), n_knots)
            if finer.size < 1.2 * step.state.splines.size:
                break
            step = self._fit_strictly(step.state.on(finer), vary_eta)
        return step

    def allow_for_misfit(self, step: Step, *, vary_eta: bool) -> tuple[Step, Trust]:
        """Admit as much variation in shape as pays, then whatever error the residuals show.

        Held strictly to real records, the fit would ripple g and widen η to imitate that variation.
        """
        shape_error = 0.0
        for trial in _SHAPE_ERRORS:
            looser = self._converge(step.state, Trust(shape_error=trial), vary_eta)
            # Once shapes are known to vary, too much allowance does less harm than too little.
            if looser.cost > step.cost + (_TOLERATED_LOSS if shape_error else -_WORTHWHILE_GAIN):
                break
            step, shape_error = looser, trial
        # This is done once only: each fit with less trust is smoother, and would lower it again.
        trust = replace(self._likeliest_trust(step), shape_error=shape_error)
        if trust.mean_error or trust.covariance_error:
            step = self._converge(step.state, trust, vary_eta)
        return step, trust

    def walk(self, start: State, trust: Trust) -> list[Step]:
        """Fit evenly spaced η on both sides of `start`, for as long as they are plausible."""
        stride = min(start.eta_sd, _WALK_STRIDE)
        steps = [self._settle(start, trust)]
        for direction in (stride, -stride):
            step = steps[0]
            while 0 <= (eta := step.state.eta + direction) <= start.max_eta:
                step = self._settle(step.state.at_eta(eta), trust)
                steps.append(step)
                if step.cost > min(s.cost for s in steps) + _IMPLAUSIBLE_COST:
                    break
        return steps

    def _settle(self, state: State, trust: Trust) -> Step:
        """Fit at the state's η, and cost the covariance given the mean.

        The mean alone can be fitted at almost any η, so its own preference is the prior's.
        """
        data, model = self._data, self._model(state.splines, state.eta, _COARSE_NODES)
        state = take_step(data, model, state, trust, vary_eta=False).state
        step = take_step(data, model, state, trust, vary_eta=False)
        mean_alone = take_step(
            data,
            model,
            replace(state, kernel=step.state.kernel),
            replace(trust, covariance_share=1e-12),
            vary_eta=False,
            envelope=learned_envelope(data, state),
        )
        return replace(step, cost=step.cost - mean_alone.cost)

    def _fit_strictly(self, state: State, vary_eta: bool) -> Step:
        step = self._converge(state, Trust(), vary_eta)
        worst = np.abs(step.linear.mean_residual * self._data.mean_weights(Trust())).max()
        if worst < _OUTLIER or state.envelope_exponent == 1:
            return step
        # Where power spans decades, detail at the peak need not mean detail in the tails.
        relative = replace(step.state, kernel=Kernel(0.0, 0.0, 0.0), envelope_exponent=1.0)
        return min(step, self._converge(relative, Trust(), vary_eta), key=lambda step: step.cost)

    def _converge(self, state: State, trust: Trust, vary_eta: bool) -> Step:
        share, last_move = 1.0, np.zeros_like(state.unknowns)
        for count in range(_MAX_STEPS):
            step = self._step(state, trust, _FINE_NODES, vary_eta, restart_kernel=count == 0)
            change = step.state.unknowns - state.unknowns
            move = change / (0.5 * step.state.sd + 1e-3 * state.coefficients.max() + 1e-12)
            if count > 0 and np.abs(move).max() <= 1:
                break
            # Where the model fits badly, full steps overshoot and swing back and forth.
            if move @ last_move < -0.5 * np.linalg.norm(move) * np.linalg.norm(last_move):
                share = max(share / 2, 0.25)
            state, last_move = replace(step.state, unknowns=state.unknowns + share * change), move
        return step

    def _needs_more_knots(self, step: Step) -> bool:
        stretched_thin = step.freedom > step.state.splines.size / 2.5
        return stretched_thin or self._likeliest_trust(step).mean_error > 0.01

    def _likeliest_trust(self, step: Step) -> Trust:
        linear = step.linear
        return self._data.likeliest_trust(linear.mean_residual, linear.covariance_residual)

    def _step(
        self, state: State, trust: Trust, nodes: int, vary_eta: bool, restart_kernel: bool = True
    ) -> Step:
        model = self._model(state.splines, state.eta, nodes)
        return take_step(
            self._data, model, state, trust, vary_eta=vary_eta, restart_kernel=restart_kernel
        )

    def _model(self, splines: Splines, eta: float, nodes: int) -> Model:
        return Model(self._data, splines, eta, nodes, self._aliased)

    def _splines(self, support: np.ndarray, count: int) -> Splines:
        # A stretched copy brings the spectrum beyond Nyquist into view, up to twice as far.
        knots = place_knots(support, self._centre, 2 * self._data.n_bins, count)
        return Splines(knots, self._dilations)

    def _support(self, state: State) -> np.ndarray:
        bins = np.arange(2.0 * self._data.n_bins)
        power, sd = (state.splines.evaluate(values, bins) for values in (state.unknowns, state.sd))
        peak = power.max()
        return (power >= 0.1 * peak) | ((power > 2 * sd) & (power > 1e-3 * peak))

    def _tempered(self) -> Trust:
        """Weigh the data as if they were noisy and few, whatever they are."""
        data, full = self._data, Trust(added_floor=1.0)
        whitener = data.whitener(full)
        signal = (
            whitener @ (data.covariance - np.diag(data.noise_diagonal(data.floor))) @ whitener.T
        )
        in_covariance = np.sum(signal**2) - len(signal) * (len(signal) + 1) / 2
        in_mean = np.sum((data.mean_weights(full) * data.level) ** 2)
        return replace(
            full,
            mean_share=min(1, _SCAN_MEAN_INFORMATION / max(in_mean, 1)),
            covariance_share=min(1, _SCAN_COVARIANCE_INFORMATION / max(in_covariance, 1)),
        )

    def _annealed(self, exponent: float) -> Trust:
        scan = self._scan_trust
        return replace(
            scan,
            added_floor=_LEAST_ADDED_FLOOR ** (1 - exponent),
            mean_share=scan.mean_share**exponent,
            covariance_share=scan.covariance_share**exponent,
        )
