"""What a summary holds, and whether it is whole and comparable with another."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from daskmra.errors import DaskmraError
from daskmra.reduction.bands import band_edges
from daskmra.reduction.cleaning import Detrend
from daskmra.reduction.moments import Moments
from daskmra.results.variables import Axis
from daskmra.sources.join import SAME_SPACING


def detrend_of(summary: xr.Dataset) -> Detrend | None:
    return json.loads(summary.attrs["options"])["detrend"]


def edges_of(summary: xr.Dataset) -> np.ndarray:
    return np.append(summary["band_start"].values, summary.sizes["frequency"])


def check_whole(summary: xr.Dataset) -> None:
    """Refuse a summary that was cut along frequency or band, or has lost values."""
    n_samples = Axis.of(summary).n_samples
    n_bands = len(band_edges(n_samples)) - 1
    sizes = {"frequency": n_samples // 2 + 1, "band": n_bands, "other_band": n_bands}
    names: tuple[str, ...] = ("n_observations", "n_skipped", "mean_power", "band_covariance")
    names += ("n_outliers", "screened_power", "screened_covariance")
    if (
        any(summary.sizes.get(dim) != size for dim, size in sizes.items())
        or not all(name in summary and np.isfinite(summary[name]).all() for name in names)
        or not (summary["n_observations"] + summary["n_skipped"]).all()
    ):
        raise DaskmraError(
            "The summary is not whole: frequencies, bands or values are missing. Pass it as "
            "summarize made it, and select frequencies from the estimate instead."
        )


def check_comparable(one: xr.Dataset, other: xr.Dataset, pair: str) -> None:
    """Refuse two summaries whose bins do not mean the same."""
    a, b = Axis.of(one), Axis.of(other)
    if a.n_samples != b.n_samples or not math.isclose(a.dx, b.dx, rel_tol=SAME_SPACING):
        raise DaskmraError(
            f"{pair} are on different grids: {a.n_samples} samples {a.dx:.8g} apart, and "
            f"{b.n_samples} samples {b.dx:.8g} apart. Resample or pad the data to one grid."
        )
    for what, first, second in (
        ("units of the values", a.value_units, b.value_units),
        ("units of the sample axis", a.sample_units, b.sample_units),
        ("detrend option", detrend_of(one), detrend_of(other)),
    ):
        if first != second:
            raise DaskmraError(
                f"{pair} differ in their {what}: {first!r} and {second!r}. Summarize them alike."
            )


def label_moments(
    moments: Moments, *, screened: Moments, axis: Axis, further: tuple[Any, ...]
) -> xr.Dataset:
    def covariance(of: Moments) -> np.ndarray:
        return of.band_scatter / np.maximum(of.count - 1, 1)[..., None, None] * axis.dx**4

    values = {
        "n_observations": moments.count,
        "n_skipped": moments.skipped,
        "n_outliers": moments.count - screened.count,
        "mean_power": moments.mean * axis.dx**2,
        "band_covariance": covariance(moments),
        "screened_power": screened.mean * axis.dx**2,
        "screened_covariance": covariance(screened),
    }
    band_start = axis.label("band_start", band_edges(axis.n_samples)[:-1])
    return xr.Dataset(
        {name: axis.label(name, value, further) for name, value in values.items()},
        coords={**axis.frequency_coords(), "band_start": band_start},
    )


def moments_of(summary: xr.Dataset, further: tuple[Any, ...]) -> Moments:
    """Undo `label_moments`."""
    summary = summary.transpose(*further, "frequency", "band", "other_band")
    dx = Axis.of(summary).dx
    count = summary["n_observations"].values.astype(np.int64)
    mean = summary["mean_power"].values / dx**2
    return Moments(
        count=count,
        skipped=summary["n_skipped"].values.astype(np.int64),
        mean=mean,
        band_mean=np.add.reduceat(mean, edges_of(summary)[:-1], axis=-1),
        band_scatter=summary["band_covariance"].values * (count - 1)[..., None, None] / dx**4,
    )
