"""The search for η: a scan of all values, a descent from the best, a walk over the plausible."""

from dataclasses import replace

import numpy as np

from daskmra.inversion.adaptive.assumptions import ETA_SQUARED, MAX_ETA, Assumptions
from daskmra.inversion.adaptive.detection import Detection
from daskmra.inversion.adaptive.knots import place_knots
from daskmra.inversion.adaptive.likelihood import Model
from daskmra.inversion.adaptive.measurements import Measurements, Trust
from daskmra.inversion.adaptive.prior import Kernel, envelope_of
from daskmra.inversion.adaptive.solver import Step, learned_envelope, take_step
from daskmra.inversion.adaptive.splines import Splines
from daskmra.inversion.adaptive.state import State
from daskmra.inversion.problem import Array

# Each costs a fit. Fewer could step over the right valley. Results give `eta_profile` on them.
TRIAL_ETAS = np.linspace(0, MAX_ETA, 16)

# For the scan, for the descent, and at most. More resolve finer detail, at up to a cubic cost.
_COARSE_KNOTS, _FINE_KNOTS, _MOST_KNOTS = 90, 200, 800
# Nodes to a unit of s. More follow a narrow peak through the stretch, and slow every step.
_COARSE_NODES, _FINE_NODES = 30, 70
# The scan uses no more than this χ² of signal, so that its grid cannot step over a minimum.
_SCAN_MEAN_INFORMATION, _SCAN_COVARIANCE_INFORMATION = 3000.0, 1000.0
# The added floor falls from the signal's peak toward this share of it. Less makes each stage a
# longer jump; more leaves a longer one to the full weights.
_LEAST_ADDED_FLOOR = 1e-4
# A residual of this many sd has the other envelope tried. Fewer spend a fit on chance; more leave a
# steep spectrum ill fitted.
_OUTLIER = 4.5
# A kernel's log decay up to the first has an envelope of the power `_FLATTER` tried, which must
# raise it past the second. Closer values, or a lower power, would round off more true edges.
_ROUGH, _SMOOTH, _FLATTER = 0.7, 1.0, 0.3
# An envelope that follows g less closely costs about half of this on any data, since the envelope
# is itself fitted. Allowing more would round off true edges.
_COST_OF_A_FLATTER = 45.0
# Steps to converge, and to compare starts. More let a slow fit finish, at a linearisation each.
_MAX_STEPS, _EXPLORING_STEPS = 7, 4
# A walk's longest stride in η, unless shapes vary, and the rise in cost that ends it. Shorter
# strides or a greater rise trace the posterior better, with more fits.
_WALK_STRIDE, _IMPLAUSIBLE_COST = 0.02, 14.0
# Where shapes vary, one fit is too sure of η, so strides are at least this share of η.
_STRIDE_WITH_SHAPES = 0.1


class Search:
    """The stages of a search on one set of measurements."""

    def __init__(
        self, data: Measurements, detection: Detection, *, vary_eta: bool, is_brief: bool
    ) -> None:
        self._data, self._vary_eta, self._haste = data, vary_eta, 1 + is_brief
        centre = np.average(np.arange(data.n_bins), weights=data.level)
        self._centre = max(float(centre), 4.0)
        self._coarse = self._splines(detection.found, _COARSE_KNOTS)
        self._scan_trust = self._tempered()

    def scan(self, etas: Array, assumptions: Assumptions) -> list[Step]:
        """Fit each η from scratch, on few knots."""
        data, splines = self._data, self._coarse
        beyond = 0 if assumptions.aliased else None
        level = np.interp(splines.knots, np.arange(data.n_bins), data.level, right=beyond)
        blank = State.blank(splines, assumptions, data.level_variance)
        broad = envelope_of(
            level + 0.03, sd=np.zeros_like(level), kernel=blank.kernel, exponent=0.5
        )
        if assumptions.colour is not None:
            # Fitted to the mean alone, a coloured floor would swallow a broad signal for good.
            blank.coefficients[:] = level
        steps = []
        for eta in etas:
            # At g = 0 the covariance has no slope, so the first step fits the mean alone.
            state = blank.at_eta(eta)
            model = self._model(state, _COARSE_NODES)
            for envelope in (broad, broad, None, None):
                step = take_step(
                    data, model, state, self._scan_trust, vary_eta=False, envelope=envelope
                )
                state = step.state
                if assumptions.learns_law:
                    model = self._model(state, _COARSE_NODES)
            steps.append(step)
        return steps

    def explore(self, state: State) -> Step:
        """Take a few steps with the weights of the scan."""
        for _ in range(_EXPLORING_STEPS):
            step = self._step(state, self._scan_trust, _COARSE_NODES, restart_kernel=False)
            state = step.state
        return step

    def descend(self, state: State) -> Step:
        """Bring in all the information by stages, on knots moved to where the estimate lies."""
        for exponent in (1.0, 0.75):
            state = self._step(state, self._annealed(exponent), _COARSE_NODES).state
        state = state.on(self._splines(self._support(state), _FINE_KNOTS))
        for exponent in (0.5, 0.25):
            state = self._step(state, self._annealed(exponent), _FINE_NODES).state
        return self.converge(state, Trust())

    def refine(self, step: Step) -> Step:
        """Give a finished descent another envelope or more knots, if it needs them."""
        step = self._with_room_for_side_lobes(self.with_the_better_envelope(step))
        n_knots = _FINE_KNOTS
        while n_knots < _MOST_KNOTS and self._needs_more_knots(step):
            n_knots *= 2
            finer = self._splines(self._support(step.state), n_knots)
            if finer.size < 1.2 * step.state.splines.size:
                break
            step = self.with_the_better_envelope(self.converge(step.state.on(finer), Trust()))
        return step

    def allow_for_misfit(self, step: Step, trust: Trust) -> tuple[Step, Trust]:
        """Admit whatever error the residuals show."""
        # This is done once only: each fit with less trust is smoother, and would lower it again.
        trust = self._likeliest_trust(step, trust)
        if trust.mean_error or trust.covariance_error:
            step = self.converge(step.state, trust)
        return step, trust

    def walk(self, start: State, trust: Trust, margin: float = _IMPLAUSIBLE_COST) -> list[Step]:
        """Fit η on both sides of `start` until the cost rises by `margin`. Sort the fits by η."""
        steps = [self.settle(start, trust)]
        for direction in (1, -1) if self._vary_eta else ():
            step = steps[0]
            while step.cost <= min(s.cost for s in steps) + margin / self._haste:
                stride = self._haste * min(start.eta_sd, _WALK_STRIDE)
                if trust.shapes is not None:
                    stride = max(_STRIDE_WITH_SHAPES * step.state.eta, _WALK_STRIDE / 4, stride)
                if not 0 <= (eta := step.state.eta + direction * stride) <= start.max_eta:
                    break
                step = self.settle(step.state.at_eta(eta), trust)
                steps.append(step)
        return sorted(steps, key=lambda step: step.state.eta)

    def climb(self, start: State, trust: Trust) -> Step:
        """Return the best fit of a walk that goes only as far as it must."""
        best = min(self.walk(start, trust, margin=1.0), key=lambda step: step.cost)
        sd = best.state.sd.copy()
        sd[ETA_SQUARED] = start.sd[ETA_SQUARED]
        return replace(best, state=replace(best.state, sd=sd))

    def converge(self, state: State, trust: Trust) -> Step:
        share, last_move = 1.0, np.zeros_like(state.unknowns)
        for count in range(_MAX_STEPS * (1 + state.assumptions.learns_law)):
            step = self._step(state, trust, _FINE_NODES, restart_kernel=count == 0)
            change = step.state.unknowns - state.unknowns
            move = change / (0.5 * step.state.sd + 1e-3 * state.coefficients.max() + 1e-12)
            if count > 0 and np.abs(move).max() <= 1:
                break
            # Where the model fits badly, full steps overshoot and swing back and forth.
            if move @ last_move < -0.5 * np.linalg.norm(move) * np.linalg.norm(last_move):
                share = max(share / 2, 0.25)
            state, last_move = replace(step.state, unknowns=state.unknowns + share * change), move
        return step

    def cost_from(self, state: State) -> float:
        """Return the cost that one step from here promises."""
        return self._step(state, Trust(), _FINE_NODES, restart_kernel=False).cost

    def settle(self, state: State, trust: Trust) -> Step:
        """Fit at the state's η, and cost the covariance given the mean.

        The mean alone can be fitted at almost any η, so its own preference is the prior's.
        """
        # A free law could put any spread into tails too thin to see.
        state = replace(state, holds_law=True)
        data, model = self._data, self._model(state, _COARSE_NODES)
        state = take_step(data, model, state, trust, vary_eta=False).state
        if state.assumptions.learns_exponent:
            model = self._model(state, _COARSE_NODES)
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

    def with_the_better_envelope(self, step: Step) -> Step:
        worst = np.abs(step.linear.mean_residual * self._data.mean_weights(Trust())).max()
        if worst < _OUTLIER or step.state.envelope_exponent == 1:
            return step
        # Where power spans decades, detail at the peak need not mean detail in the tails.
        kernel = Kernel(log_variance=0.0, log_length=0.0, log_decay=0.0)
        relative = replace(step.state, kernel=kernel, envelope_exponent=1.0)
        return min(step, self.converge(relative, Trust()), key=lambda step: step.cost)

    def _with_room_for_side_lobes(self, step: Step) -> Step:
        """Faint lobes that outgrow the envelope roughen the kernel, and let noise into the peak."""
        state = step.state
        if state.kernel.log_decay > _ROUGH or state.envelope_exponent == 1:
            return step
        smooth = state.kernel._replace(log_decay=2 * _SMOOTH)
        flatter = self.converge(replace(state, kernel=smooth, envelope_exponent=_FLATTER), Trust())
        is_cured = flatter.state.kernel.log_decay > _SMOOTH
        return flatter if is_cured and flatter.cost < step.cost + _COST_OF_A_FLATTER else step

    def _needs_more_knots(self, step: Step) -> bool:
        stretched_thin = step.freedom > step.state.splines.size / 2.5
        return stretched_thin or self._likeliest_trust(step, Trust()).mean_error > 0.01

    def _likeliest_trust(self, step: Step, trust: Trust) -> Trust:
        linear = step.linear
        return self._data.likeliest_trust(trust, linear.mean_residual, linear.covariance_residual)

    def _step(self, state: State, trust: Trust, nodes: int, restart_kernel: bool = True) -> Step:
        model = self._model(state, nodes)
        return take_step(
            self._data, model, state, trust, vary_eta=self._vary_eta, restart_kernel=restart_kernel
        )

    def _model(self, state: State, nodes: int) -> Model:
        return Model(self._data, state.splines, state.assumptions, state.unknowns, nodes)

    def _splines(self, support: np.ndarray, count: int) -> Splines:
        # A stretched copy brings the spectrum beyond Nyquist into view, up to twice as far.
        knots = place_knots(support, self._centre, top=2 * self._data.n_bins, count=count)
        return Splines(knots)

    def _support(self, state: State) -> np.ndarray:
        bins = np.arange(2.0 * self._data.n_bins)
        power, sd = (state.splines.evaluate(values, bins) for values in (state.unknowns, state.sd))
        peak = power.max()
        return (power >= 0.1 * peak) | ((power > 2 * sd) & (power > 1e-3 * peak))

    def _tempered(self) -> Trust:
        """Weigh the data as if they were noisy and few, whatever they are."""
        data, full = self._data, Trust(added_floor=1.0)
        whitener = data.whitener(full)
        floor = data.band_sums(data.floor[data.bins])
        noise = np.diag(data.band_sums(data.noise_variances(data.floor, data.level_variance)))
        noise += data.level_variance * np.outer(floor, floor)
        signal = whitener @ (data.covariance - noise) @ whitener.T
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
