"""Labelling recovered waveforms, and judging them against the power estimate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskmra.inversion.adaptive import SCALES
from daskmra.results.provenance import label_name
from daskmra.results.variables import Axis
from daskmra.results.waveform_model import (
    ROW_STATISTICS,
    class_variables,
    model_variables,
    trial_shifts,
)
from daskmra.sources.observations import Observations
from daskmra.storable import plain_label
from daskmra.waveform.answer import Recovery
from daskmra.waveform.guide import Given
from daskmra.waveform.levels import Levels
from daskmra.waveform.model import Model, Template
from daskmra.waveform.noise import Noise
from daskmra.waveform.scale_law import typical_scales
from daskmra.waveform.shapes import Real, aligned, resized
from daskmra.waveform.shift_law import ShiftLaw
from daskmra.waveform.window import Window

# Halves less alike than this leave the whole with an error above about 0.15.
REPRODUCIBLE = 0.95
# The same error, where it is the interval that shows it.
_IMPRECISE = 1 / 7
# Beyond chance, the waveform and the power estimate may differ by this much in η and in energy.
_MOST_ETA_GAP, _MOST_ENERGY_LOST = 0.02, 0.12
# The share of its energy that a short copy may have beyond Nyquist.
_MOST_ALIASED = 0.01
# The share of the signal's power that the grid alone may leave in a residual.
_OWN_ERROR = 0.02
_Z_95 = 1.959964

_BY_CHANNEL = {
    *("signal", "signal_lower", "signal_upper", "half_signal", "true_signal", "power", "baseline"),
    *("noise_power", "noise_std", "signal_margin", "fold_deviation", "noise_covariance"),
}


@dataclass(frozen=True)
class Outcome:
    """What was found at one label, in the data's units.

    Attributes:
        estimate: Of the rows' power, or of that of one mixture of their channels. None if the
            plain average was start enough.
        noise: What stands for it if there is no `recovery`, because no signal was found.
    """

    estimate: xr.Dataset | None
    n_rows: int
    noise: Noise
    given: Given
    recovery: Recovery | None = None


def label_waveforms(
    outcomes: list[Outcome],
    summary: xr.Dataset,
    opened: Observations,
    joint: str | None,
    n_classes: int,
) -> xr.Dataset:
    axis, counts = Axis.of(summary), summary["n_observations"]
    apart = {dim: size for dim, size in counts.sizes.items() if dim != joint}
    samples = _sample_name(opened.dims[-1])
    found = [_variables(outcome, axis, opened) for outcome in outcomes]
    variables = {}
    for by_class in (True, False):
        for name in found[0][by_class]:
            values = np.array([one[by_class][name] for one in found])
            channels = [joint, f"other_{joint}"][
                : (name in _BY_CHANNEL) + (name == "noise_covariance")
            ]
            own = ["signal_class"] * by_class + channels
            variable = axis.label(
                name, values.reshape((*apart.values(), *values.shape[1:])), (*apart, *map(str, own))
            )
            unused = ["signal_class"] * (n_classes == 1) + (
                [] if joint else list(map(str, channels))
            )
            variable = variable.isel(dict.fromkeys(unused, 0), missing_dims="ignore")
            dims = [samples if dim == "x" else dim for dim in variable.dims]
            variables[name] = xr.Variable(dims, variable.data, variable.attrs)
    if n_classes == 1:
        del variables["share"]
    if not variables["fold_deviation"].values.any():
        del variables["fold_deviation"]

    coords = _sample_coords(opened, samples, axis) | axis.frequency_coords()
    coords |= {
        "scale": axis.label("scale", SCALES),
        "trial_shift": axis.label("trial_shift", axis.dx * trial_shifts(axis.n_samples)),
        "row_statistic": xr.Variable("row_statistic", np.array(ROW_STATISTICS)),
    }
    if n_classes > 1:
        coords["signal_class"] = axis.label("signal_class", np.arange(n_classes), ("signal_class",))
    if joint in counts.coords:
        coords[f"other_{joint}"] = xr.Variable(f"other_{joint}", counts[joint].values)
    for name, label in counts.coords.variables.items():
        coords[f"source_{name}" if name in variables or name in coords else str(name)] = label
    ordered = {"signal": variables.pop("signal")} | variables
    return xr.Dataset(ordered, coords, summary.attrs)


def _variables(outcome: Outcome, axis: Axis, opened: Observations) -> dict[bool, dict[str, Any]]:
    """Return one label's variables, by whether they lie along the classes, and with channels."""
    recovery, n = outcome.recovery or _nothing(outcome, axis.n_samples), axis.n_samples
    model, baseline = recovery.model, recovery.baseline[:, None]
    signals = resized(model.signals, n)
    errors = np.sqrt(recovery.signal_std**2 + _missing_energy(outcome, signals, axis) / n)
    described = [class_variables(template, model, axis.dx) for template in model.templates]
    by_class: dict[str, Any] = {
        "signal": signals + baseline,
        "signal_lower": signals + baseline - _Z_95 * errors,
        "signal_upper": signals + baseline + _Z_95 * errors,
        "half_signal": np.moveaxis(recovery.half_signals, 0, -2),
        "reproducibility": recovery.reproducibility,
        "power": abs(np.fft.rfft(signals + baseline) * axis.dx) ** 2,
        **{name: [one[name] for one in described] for name in described[0]},
    }
    if (truth := opened.truth.get("true_signal")) is not None:
        by_class["true_signal"] = [[aligned(np.asarray(truth), one) for one in s] for s in signals]
    if outcome.recovery is None:
        unknown = ("gain_std", "scale_density", "mean_shift", "shift_std", "share")
        by_class |= {name: np.nan * np.array(by_class[name]) for name in unknown}
        by_class["eta"] = [math.nan if outcome.given.eta is None else outcome.given.eta] * len(
            signals
        )
    noise_power, noise_std = _noise(recovery, outcome.given)
    shared = {
        "n_observations": outcome.n_rows,
        "n_skipped": opened.n_rows - outcome.n_rows,
        "n_outliers": recovery.n_outliers,
        "noise_std": noise_std,
        "noise_power": noise_power * n * axis.dx**2,
        "noise_level_std": recovery.level_std,
        "baseline": recovery.baseline,
        "converged": recovery.converged,
        **_flags(outcome, signals, errors, axis),
        **model_variables(model),
    }
    return {True: by_class, False: shared}


def _noise(recovery: Recovery, given: Given) -> tuple[Real, Real]:
    """Return each channel's variance in each bin, and its sd, as means over the rows."""
    model = recovery.model
    noise, n = model.window.noise, model.window.n_samples
    power, variance = noise.power(n), np.diag(noise.covariance[0])
    if given.noise is not None:
        return power, np.sqrt(variance)
    if noise.floor and noise.order:
        # Where the residual is no more than the fit's own error, the noise is what it is elsewhere.
        spectra = abs(np.fft.rfft(resized(model.signals, n), norm="ortho")) ** 2
        beyond = np.maximum.accumulate(spectra.max(axis=0)[:, ::-1], axis=1)[:, ::-1]
        reach = 1 + 2 * max(template.eta for template in model.templates)
        is_blind = power < _OWN_ERROR * beyond[:, (np.arange(n // 2 + 1) / reach).astype(int)]
        usual = np.median(power, axis=1, keepdims=True)
        lowered = np.where(is_blind, np.minimum(power, usual), power)
        power, variance = lowered, variance * lowered.sum(axis=1) / power.sum(axis=1)
    return recovery.mean_level * power, np.sqrt(recovery.mean_level * variance)


def _nothing(outcome: Outcome, n: int) -> Recovery:
    shape = outcome.given.n_classes, outcome.noise.n_channels, n
    template = Template(
        signal=np.zeros(shape[1:]),
        band=0.5,
        eta=0.0,
        scales=outcome.given.dilations,
        shifts=ShiftLaw(n),
        exponent=outcome.given.dilations.amplitude_exponent,
        share=1e-9,
    )
    window = Window(n, n, 1, outcome.noise)
    return Recovery(
        model=Model(
            templates=(template,) * shape[0], window=window, levels=Levels(n, 0.0, burst_spread=0.0)
        ),
        baseline=np.zeros(shape[1]),
        signal_std=np.full(shape, np.nan),
        half_signals=np.zeros((2, *shape)),
        reproducibility=np.full(shape[0], np.nan),
        n_outliers=0,
        mean_level=1.0,
        level_std=math.nan,
        converged=False,
        is_guided=False,
        tells_eta=True,
        rejects_law=False,
    )


def _flags(outcome: Outcome, signals: Real, errors: Real, axis: Axis) -> dict[str, bool]:
    """The estimate's doubts count for as long as the fit leans on it."""
    estimate, recovery = outcome.estimate, outcome.recovery
    names = ("eta_unidentified", "noise_unidentified", "wrong_distribution", "poor_fit")
    flags = dict.fromkeys([*names, "near_nyquist", "poor_reproducibility", "imprecise"], False)
    if recovery is None:
        return flags | {"no_signal": True}
    is_reproducible = bool((recovery.reproducibility >= REPRODUCIBLE).all())
    shares = np.linalg.norm(errors, axis=(1, 2)) / np.linalg.norm(signals, axis=(1, 2))
    flags |= {
        "no_signal": False,
        "eta_unidentified": not recovery.tells_eta,
        "wrong_distribution": recovery.rejects_law,
        "near_nyquist": any(map(_reaches_nyquist, recovery.model.templates)),
        "poor_reproducibility": not is_reproducible,
        "imprecise": is_reproducible and bool(shares.max() > _IMPRECISE),
    }
    if estimate is not None and recovery.is_guided and not estimate["no_signal"]:
        flags["eta_unidentified"] &= bool(estimate["eta_unidentified"])
        flags["poor_fit"] = is_reproducible and _fits_poorly(
            recovery, signals[0, 0], estimate, axis
        )
        for name in ("noise_unidentified", "wrong_distribution", "poor_fit", "near_nyquist"):
            flags[name] |= bool(estimate[name])
    return flags


def _missing_energy(outcome: Outcome, signals: Real, axis: Axis) -> float:
    """Return what the waveform lacks of the estimate's energy, beyond chance.

    Faint tails show in the rows' power, though no row may tell their phase.
    """
    estimate, recovery = outcome.estimate, outcome.recovery
    if estimate is None or recovery is None or not recovery.is_guided:
        return 0.0
    power, noise = (estimate[name].values[1:] for name in ("power", "noise_power"))
    found = abs(np.fft.rfft(signals[0, 0])[1:] * axis.dx) ** 2
    chance = np.sqrt(np.sum((noise + power)[power > 0] ** 2) / outcome.n_rows)
    missing = max(float(power.sum() - found.sum() - _Z_95 * chance), 0.0)
    return 2 * missing / (axis.n_samples * axis.dx**2)


def _reaches_nyquist(template: Template) -> bool:
    """Say whether the shorter copies of a signal lose a notable part of it."""
    power = (abs(np.fft.rfft(template.signal)[:, 1:]) ** 2).sum(axis=0)
    shortest = typical_scales(template.scales, template.eta, 10)[0]
    return bool(power[int(shortest * power.size) :].sum() > _MOST_ALIASED * power.sum())


def _fits_poorly(recovery: Recovery, signal: Real, estimate: xr.Dataset, axis: Axis) -> bool:
    """Rows that share a spectrum but not a waveform average to less energy than each one holds."""
    fitted = estimate["residual"].notnull().values & (estimate["frequency"].values > 0)
    energy = abs(np.fft.rfft(signal) * axis.dx) ** 2 @ fitted
    likeliest, least = (estimate[name].values @ fitted for name in ("power", "power_lower"))
    gap = abs(recovery.model.templates[0].eta - estimate["eta"]) - 3 * estimate["eta_std"]
    return bool(energy < min(least, (1 - _MOST_ENERGY_LOST) * likeliest) or gap > _MOST_ETA_GAP)


def _sample_coords(opened: Observations, samples: str, axis: Axis) -> dict[str, xr.Variable]:
    positions = {
        _sample_name(name): plain_label(label.compute())
        for name, label in opened.coords.items()
        if label.dims == opened.dims[-1:]
    } or {samples: axis.label("x", np.arange(axis.n_samples) * axis.dx)}
    return {
        name: xr.Variable(samples, label.data, label.attrs) for name, label in positions.items()
    }


def _sample_name(name: str) -> str:
    return name if name == "x" else label_name(name)
