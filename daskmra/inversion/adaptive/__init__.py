"""The adaptive estimator: the mean and the band covariance inverted under a learned prior."""

import math
from dataclasses import replace

import numpy as np

from daskmra.dilations import Dilations
from daskmra.inversion.adaptive import doubts
from daskmra.inversion.adaptive.detection import Detection, detect
from daskmra.inversion.adaptive.likelihood import FLOOR_SHIFT
from daskmra.inversion.adaptive.measurements import Measurements, Trust
from daskmra.inversion.adaptive.search import TRIAL_ETAS, Search
from daskmra.inversion.adaptive.solver import Step
from daskmra.inversion.problem import Array, Fit, Noise, Spectra

__all__ = ["MAX_SAMPLES", "TRIAL_ETAS", "fit_adaptive"]

MAX_SAMPLES = 32768

_Z_95 = 1.959964
_OFFSET_RATIO, _OFFSET_SDS = 4.0, 4.0
# Bin 0, less the even parabola through bins 1 and 2.
_ABOVE_A_PARABOLA = np.array([1, -4 / 3, 1 / 3])
# Within this much of η, or on this many knots, one Gaussian stands for the posterior.
_LINEAR_ETA_SD, _TOO_MANY_KNOTS_TO_WALK = 0.004, 300


def fit_adaptive(
    spectra: Spectra, *, eta: float | None, noise: Noise | None, dilations: Dilations
) -> Fit:
    """Estimate the power spectrum with intervals, learning η and the noise where they are None."""
    has_offset = spectra.first_bin == 0 and _has_offset(spectra)
    fitted = replace(spectra, first_bin=1) if has_offset else spectra
    detection = detect(fitted, noise)
    if not detection.found.any():
        return _no_signal(fitted, detection, eta)
    fit = _fit(Measurements(fitted, noise, detection), detection, dilations, eta)
    if has_offset:
        _restore_offset(fit, spectra, dilations)
    if spectra.first_bin > 1:
        _open_interval_below(spectra.first_bin, fit)
    return fit


def _fit(data: Measurements, detection: Detection, dilations: Dilations, eta: float | None) -> Fit:
    search, costs, strict = _search(data, detection, dilations, eta)
    best, trust = search.allow_for_misfit(strict, vary_eta=eta is None)

    # Where the records vary in shape, the answer depends on how much of that is admitted.
    model_doubt = abs(strict.state.eta - best.state.eta) / 2

    steps, variance_in_step = [best], best.state.eta_sd**2
    if best.state.eta_sd > _LINEAR_ETA_SD and best.state.splines.size < _TOO_MANY_KNOTS_TO_WALK:
        steps = search.walk(best.state, trust)
        variance_in_step = (steps[1].state.eta - steps[0].state.eta) ** 2 / 12
        best = min(steps, key=lambda step: step.cost)
    weights = np.exp([(best.cost - step.cost) / 2 for step in steps])
    weights /= weights.sum()
    powers, sds = np.array([step.power_and_sd(data.n_bins) for step in steps]).transpose(1, 0, 2)
    power, sd = _mixture(weights, powers, sds**2 + (trust.mean_error * data.error_profile) ** 2)
    etas = np.array([step.state.eta for step in steps])
    learned_eta, eta_sd = map(float, _mixture(weights, etas, np.full(etas.size, variance_in_step)))
    eta_sd = math.hypot(eta_sd, model_doubt)

    linear, floor = best.linear, data.floor + best.state.unknowns[FLOOR_SHIFT]
    unidentified = doubts.eta_is_unidentified(learned_eta, eta_sd, best.state.max_eta, data.count)
    profile = np.full(TRIAL_ETAS.size, np.nan)
    if eta is None:
        profile[: costs.size] = costs - costs.min()
    return Fit(
        power=data.scale * power,
        floor=data.scale * floor,
        eta=learned_eta if eta is None else eta,
        flags={
            "no_signal": False,
            "eta_unidentified": eta is None and unidentified,
            "poor_fit": doubts.fits_poorly(data, strict.linear),
            "wrong_distribution": doubts.misses_the_law(data, strict),
            "near_nyquist": doubts.reaches_nyquist(data, linear.average),
        },
        extras={
            "power_lower": data.scale * np.maximum(power - _Z_95 * sd, 0),
            "power_upper": data.scale * (power + _Z_95 * sd),
            "eta_std": eta_sd if eta is None else 0.0,
            "gain_std": best.state.gain_std,
            "fitted_power": data.scale * (linear.average + floor),
            "residual": _blank(linear.mean_residual * data.mean_weights(Trust()), data.first_bin),
            "misfit": strict.cost,
            "eta_profile": profile,
        },
    )


def _search(
    data: Measurements, detection: Detection, dilations: Dilations, eta: float | None
) -> tuple[Search, Array, Step]:
    """Return the search that fits best, the costs of its scan, and where its descent ends."""
    trials = TRIAL_ETAS[dilations.eta_limit > TRIAL_ETAS] if eta is None else np.array([eta])
    outcomes: list[tuple[Search, Array, Step]] = []
    # A filter may have removed what was compressed beyond Nyquist, or it may have folded back.
    for aliased in (False, True) if detection.may_alias else (False,):
        search = Search(data, detection, dilations, aliased=aliased)
        scanned = search.scan(trials)
        costs = np.array([step.cost for step in scanned])
        start = scanned[int(np.argmin(costs))].state
        outcomes.append((search, costs, search.descend(start, vary_eta=eta is None)))
    return min(outcomes, key=lambda outcome: outcome[2].cost)


def _has_offset(spectra: Spectra) -> bool:
    """A baseline is a spike in bin 0 that no smooth spectrum has. No other bin depends on it."""
    mean = spectra.mean
    variance = _ABOVE_A_PARABOLA @ spectra.band_covariance[:3, :3] @ _ABOVE_A_PARABOLA
    is_clear = (_ABOVE_A_PARABOLA @ mean[:3]) ** 2 > _OFFSET_SDS**2 * variance / spectra.count
    return bool(mean[0] > _OFFSET_RATIO * mean[1:4].max() or (is_clear and spectra.count > 1))


def _restore_offset(fit: Fit, spectra: Spectra, dilations: Dilations) -> None:
    """Fill in bin 0, where g_η(0) = E[s^e]·g(0)."""
    stretch = 1 + fit.eta**2 if dilations.power_exponent == 2 else 1
    margin = _Z_95 * math.sqrt(spectra.band_covariance[0, 0] / spectra.count) / stretch
    fit.power[0] = max(spectra.mean[0] - fit.floor[0], 0) / stretch
    for name, value in (
        ("power_lower", max(fit.power[0] - margin, 0)),
        ("power_upper", fit.power[0] + margin),
        ("fitted_power", spectra.mean[0]),
    ):
        np.asarray(fit.extras[name])[0] = value


def _open_interval_below(first_bin: int, fit: Fit) -> None:
    """Where a line was removed, the spectrum is the prior's guess, and the prior is too sure."""
    lower, upper = (np.asarray(fit.extras[name]) for name in ("power_lower", "power_upper"))
    lower[:first_bin] = 0
    upper[:first_bin] = np.maximum(upper[:first_bin], 2 * upper[first_bin])


def _mixture(weights: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """Return the mean and the sd of a mixture."""
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


def _blank(values: Array, first_bin: int) -> Array:
    return np.where(np.arange(values.size) < first_bin, np.nan, values)


def _no_signal(spectra: Spectra, detection: Detection, eta: float | None) -> Fit:
    floor, zeros = detection.floor, np.zeros_like(detection.floor)
    sd = floor * np.sqrt(2 / spectra.multiplicity / spectra.count)
    residual = np.divide(spectra.mean - floor, sd, out=zeros.copy(), where=sd > 0)
    return Fit(
        power=zeros,
        floor=floor,
        eta=math.nan if eta is None else eta,
        flags={
            "no_signal": True,
            "eta_unidentified": False,
            "poor_fit": False,
            "wrong_distribution": False,
            "near_nyquist": False,
        },
        extras={
            "power_lower": zeros,
            "power_upper": detection.limit,
            "eta_std": math.nan if eta is None else 0.0,
            "gain_std": math.nan,
            "fitted_power": floor,
            "residual": _blank(residual, spectra.first_bin),
            "misfit": math.nan,
            "eta_profile": np.full(TRIAL_ETAS.size, np.nan),
        },
    )
