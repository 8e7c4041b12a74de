"""The short report on a result, for people and as JSON."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from daskmra.api.doubts import doubts
from daskmra.api.further import each_label, labels_at
from daskmra.variables import Axis


def json_report(result: xr.Dataset) -> str:
    """Return the scalars under their variable names; further dimensions make them lists."""
    further = result["n_observations"].dims
    result = _with_errors(result)
    scalars = {name: v for name, v in result.data_vars.items() if v.dims == further}
    report = {str(name): _plain(v.values) for name, v in scalars.items()}
    report |= {str(dim): _plain(result[dim].values) for dim in further}
    report |= {name: result.attrs[name] for name in ("n_samples", "dx", "source")}
    if method := json.loads(result.attrs["options"]).get("method"):
        report["method"] = method
    report["notes"] = result.attrs["notes"].splitlines()
    report["warnings"] = doubts(result)
    return json.dumps(report, indent=2, default=lambda value: value.item())


def text_report(result: xr.Dataset, written: list[str]) -> str:
    axis, options = Axis.of(result), json.loads(result.attrs["options"])
    lines = [("source", source) for source in result.attrs["source"].splitlines()]
    spacing = f"{axis.dx:.6g} {axis.sample_units}".strip()
    lines.append(("samples", f"{axis.n_samples} a row, {spacing} apart"))
    if "method" in options:
        lines.append(("method", options["method"]))
    result = _with_errors(result)
    for where in each_label(result):
        lines += labels_at(result, where).items()
        findings = _findings(result.isel(where), options, axis)
        lines += [(f"  {name}" if where else name, text) for name, text in findings]
    lines += [("note", note) for note in result.attrs["notes"].splitlines()]
    lines += [("warning", doubt) for doubt in doubts(result)]
    lines += [("written", path) for path in written]
    width = max(len(name) for name, _ in lines)
    return "\n".join(f"{name:<{width}}  {text}" for name, text in lines)


def _findings(part: xr.Dataset, options: dict[str, Any], axis: Axis) -> list[tuple[str, str]]:
    rows = f"{int(part['n_observations']):,}"
    if skipped := int(part["n_skipped"]):
        rows += f" ({skipped:,} more skipped for NaN or infinity)"
    lines = [("observations", rows)]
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
    if "reproducibility" in part and not part["no_signal"]:
        lines.append(("reproducibility", f"{float(part['reproducibility']):.3f} between halves"))
        lines.append(("converged", "yes" if part["converged"] else "no"))
    if options.get("method") == "paper":
        lines.append(("smoothing", f"{float(part['smoothing']):.4g} in ω"))
    if "relative_error" in part:
        errors = float(part["relative_error"]), float(part["uncorrected_error"])
        lines.append(("error", "{:.3f} against the truth; uncorrected {:.3f}".format(*errors)))
    return lines


def _with_errors(result: xr.Dataset) -> xr.Dataset:
    """Add the relative L² errors, where the truth is known and is not zero."""
    if "power" not in result or "true_power" not in result or not result["true_power"].any():
        return result
    truth = result["true_power"]

    def error(name: str) -> xr.DataArray:
        return (((result[name] - truth) ** 2).sum("frequency") / (truth**2).sum("frequency")) ** 0.5

    return result.assign(relative_error=error("power"), uncorrected_error=error("smoothed_power"))


def _plain(values: np.ndarray) -> Any:
    """Return values as JSON can hold them."""
    if values.ndim:
        return [_plain(np.asarray(value)) for value in values]
    if values.dtype.kind not in "biuf":
        return str(values[()])
    return values.item() if math.isfinite(values) else None
