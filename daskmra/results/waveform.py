"""Labelling recovered waveforms, and judging them against the power estimate."""

from typing import Any

import numpy as np
import xarray as xr

from daskmra.results.labels import each_label
from daskmra.results.provenance import label_name
from daskmra.results.variables import Axis
from daskmra.sources.observations import Observations
from daskmra.storable import plain_label
from daskmra.waveform.recovery import Recovery
from daskmra.waveform.shapes import aligned

# Halves less alike than this leave the whole with an error above about 0.15.
REPRODUCIBLE = 0.95
# Beyond chance, the waveform and the power estimate may differ by this much in η and in energy.
_MOST_ETA_GAP, _MOST_ENERGY_LOST = 0.02, 0.12

_FROM_THE_ESTIMATE = (
    *("n_observations", "n_skipped", "noise_std", "gain_std"),
    *("no_signal", "eta_unidentified", "noise_unidentified", "wrong_distribution", "near_nyquist"),
)


def label_waveforms(
    recoveries: list[Recovery], estimate: xr.Dataset, opened: Observations
) -> xr.Dataset:
    axis, counts = Axis.of(estimate), estimate["n_observations"]
    result = estimate[list(_FROM_THE_ESTIMATE)]
    samples = _sample_name(opened.dims[-1])

    def add(name: str, values: list[Any]) -> None:
        stacked = np.reshape(values, counts.shape + np.shape(values[0]))
        variable = axis.label(name, stacked, counts.dims)
        dims = [*variable.dims[:-1], samples] if np.ndim(values[0]) else variable.dims
        result[name] = xr.Variable(dims, stacked, variable.attrs)

    found = [bool(recovery.signal.any()) for recovery in recoveries]
    for name in ("signal", "half_signal", "eta", "converged", "reproducibility"):
        add(name, [getattr(recovery, name) for recovery in recoveries])
    add("no_signal", [not is_found for is_found in found])
    parts = [estimate.isel(where) for where in each_label(estimate)]
    add("poor_fit", [_fits_poorly(*pair) for pair in zip(recoveries, parts, strict=True)])
    if (truth := opened.truth.get("true_signal")) is not None:
        add("true_signal", [aligned(np.asarray(truth), r.signal) for r in recoveries])
    unsure = [not recovery.reproducibility >= REPRODUCIBLE for recovery in recoveries]
    add("poor_reproducibility", list(np.logical_and(found, unsure)))

    positions = {
        _sample_name(name): plain_label(label.compute())
        for name, label in opened.coords.items()
        if label.dims == opened.dims[-1:]
    } or {samples: axis.label("x", np.arange(axis.n_samples) * axis.dx)}
    return result[["signal", *(name for name in result if name != "signal")]].assign_coords(
        {name: (samples, label.data, label.attrs) for name, label in positions.items()}
    )


def _fits_poorly(recovery: Recovery, estimate: xr.Dataset) -> bool:
    """Rows that share a spectrum but not a waveform average to less energy than each one holds."""
    if estimate["poor_fit"] or not recovery.reproducibility >= REPRODUCIBLE:
        return bool(estimate["poor_fit"])
    fitted = estimate["residual"].notnull().values & (estimate["frequency"].values > 0)
    energy = abs(np.fft.rfft(recovery.signal) * Axis.of(estimate).dx) ** 2 @ fitted
    likeliest, least = (estimate[name].values @ fitted for name in ("power", "power_lower"))
    gap = abs(recovery.eta - estimate["eta"]) - 3 * estimate["eta_std"]
    return bool(energy < min(least, (1 - _MOST_ENERGY_LOST) * likeliest) or gap > _MOST_ETA_GAP)


def _sample_name(name: str) -> str:
    return name if name == "x" else label_name(name)
