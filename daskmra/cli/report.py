"""The short report on a result, for people and as JSON."""

import json
import math
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from daskmra.results.doubts import doubts
from daskmra.results.labels import (
    LAW_DIMS,
    each_label,
    labels_at,
    misfit_above_least,
    opening_words,
)
from daskmra.results.variables import Axis
from daskmra.results.wording import learned_in_words


def json_report(result: xr.Dataset) -> str:
    """Return the scalars under their variable names; further dimensions make them lists."""
    further = result["n_observations"].dims
    result = _with_errors(result)
    scalars = {name: v for name, v in result.data_vars.items() if v.dims == further}
    report = {str(name): _plain(v.values) for name, v in scalars.items()}
    report |= {str(dim): _plain(result[dim].values) for dim in further}
    report |= {name: result.attrs[name] for name in ("n_samples", "dx", "source")}
    report |= {name: _plain(result[name].values) for name in sorted(LAW_DIMS & set(result.coords))}
    report |= _assumed(result)
    report["learned"] = [
        opening_words(result, where) + phrase
        for where in each_label(result)
        for phrase in learned_in_words(result.isel(where))
    ]
    report["notes"] = result.attrs["notes"].splitlines()
    report["warnings"] = doubts(result)
    return json.dumps(report, indent=2, default=lambda value: value.item())


def text_report(result: xr.Dataset, written: list[str], seen: Collection[str] = ()) -> str:
    """Return the report, less the warnings that its reader has `seen` already."""
    axis, options = Axis.of(result), json.loads(result.attrs["options"])
    lines = [("source", source) for source in result.attrs["source"].splitlines()]
    spacing = f"{axis.dx:.6g} {axis.sample_units}".strip()
    lines.append(("samples", f"{axis.n_samples} a row, {spacing} apart"))
    lines += _assumed(result).items()
    result = _with_errors(result)
    for where in each_label(result):
        lines += labels_at(result, where).items()
        findings = _findings(result.isel(where), options, axis)
        if "misfit" in result and np.isfinite(misfit := float(result["misfit"].isel(where))):
            findings.append(("misfit", f"{misfit:.0f}{_rank(misfit_above_least(result, where))}"))
        lines += [(f"  {name}" if where else name, text) for name, text in findings]
    warnings = doubts(result)
    lines += [("note", note) for note in result.attrs["notes"].splitlines() if note not in warnings]
    lines += [("warning", warning) for warning in warnings if warning not in seen]
    lines += [("written", path) for path in written]
    return in_columns(lines)


def in_columns(lines: list[tuple[str, str]]) -> str:
    width = max(len(name) for name, _ in lines)
    return "\n".join(f"{name:<{width}}  {text}" for name, text in lines)


def _assumed(result: xr.Dataset) -> dict[str, str]:
    """Return the method and the law, less what varies from label to label."""
    options = json.loads(result.attrs["options"])
    assumed = {name: options[name] for name in ("method", *sorted(LAW_DIMS)) if name in options}
    for name in LAW_DIMS & assumed.keys():
        if name in result.coords:
            assumed[name] = None if result[name].ndim else str(result[name].values)
        elif isinstance(assumed[name], list):
            assumed[name] = f"one of {', '.join(assumed[name])}"
    return {name: value for name, value in assumed.items() if value is not None}


def _rank(above_least: float) -> str:
    if math.isnan(above_least):
        return ""
    return f" ({above_least:.0f} above the least)" if above_least else " (the least: it fits best)"


def _findings(part: xr.Dataset, options: dict[str, Any], axis: Axis) -> list[tuple[str, str]]:
    rows = f"{int(part['n_observations']):,}"
    if skipped := int(part["n_skipped"]):
        rows += f" ({skipped:,} more skipped for NaN or infinity)"
    lines = [("observations", rows)]
    if n_outliers := int(part.get("n_outliers", 0)):
        what = "row set aside as an artefact" if n_outliers == 1 else "rows set aside as artefacts"
        lines.append(("outliers", f"{n_outliers:,} {what}"))
    if "eta" not in part:
        return lines

    def origin(name: str) -> str:
        return "learned" if options[name] is None else "given"

    eta = f"{float(part['eta']):.4f}"
    if "eta_std" in part and options["eta"] is None:
        eta += f" ± {float(part['eta_std']):.2g}"
    lines.append(("eta", f"{eta} ({origin('eta')})"))
    noise = f"{float(part['noise_std']):.4g} {axis.value_units}".strip()
    noise_origin = "from the noise recordings" if options["noise"] else origin("noise_std")
    lines.append(("noise_std", f"{noise} ({noise_origin})"))
    if part.get("gain_std", 0) > 0:
        lines.append(("gain_std", f"{float(part['gain_std']):.2g} (learned)"))
    lines += [("learned", phrase) for phrase in learned_in_words(part)]
    if "reproducibility" in part and not part["no_signal"]:
        lines.append(("reproducibility", f"{float(part['reproducibility']):.3f} between halves"))
        lines.append(("converged", "yes" if part["converged"] else "no"))
    if options.get("method") == "paper":
        lines.append(("smoothing", f"{float(part['smoothing']):.4g} in ω"))
    if "relative_error" in part:
        error = f"{float(part['relative_error']):.3f} against the truth"
        if "uncorrected_error" in part:
            error += f"; uncorrected {float(part['uncorrected_error']):.3f}"
        lines.append(("error", error))
    return lines


def _with_errors(result: xr.Dataset) -> xr.Dataset:
    """Add the relative L² errors, where the truth is known and is not zero."""
    name = "signal" if result.attrs["daskmra_kind"] == "waveform" else "power"
    truth = result.get(f"true_{name}")
    if name not in result or truth is None or not truth.any():
        return result
    along = result[name].dims[-1:]
    errors = {"relative_error": name, "uncorrected_error": "smoothed_power"}
    return result.assign(
        {
            error: (((result[found] - truth) ** 2).sum(along) / (truth**2).sum(along)) ** 0.5
            for error, found in errors.items()
            if found in result
        }
    )


def _plain(values: np.ndarray) -> Any:
    """Return values as JSON can hold them."""
    if values.ndim:
        return [_plain(np.asarray(value)) for value in values]
    if values.dtype.kind not in "biuf":
        return str(values[()])
    return values.item() if math.isfinite(values) else None
