"""The pass over the observations, and its labelled result."""

import itertools
import json
import math
import os
import posixpath
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from daskmra.api.faults import located
from daskmra.errors import DaskmraError, check_number
from daskmra.reduction.bands import band_edges
from daskmra.reduction.cleaning import Cleaning, Detrend, InvalidRowError
from daskmra.reduction.graph import RunOptions, reduce_rows
from daskmra.reduction.moments import Moments
from daskmra.results.doubts import warn_of_doubts
from daskmra.results.notes import NEVER_SCREENED, STEPS_AT_THE_PADDING, with_notes
from daskmra.results.provenance import axis_of, further_labels, label_name, summary_attrs
from daskmra.results.variables import Axis
from daskmra.sources.axes import Pool
from daskmra.sources.join import SAME_SPACING
from daskmra.sources.opening import Observations, OpenOptions, Source, open_source
from daskmra.storable import plain_label
from daskmra.urls import resolve


@runtime_checkable
class Groups(Protocol):
    """What xarray's `groupby` returns."""

    groupers: Any

    def map(self, func: Any, *, shortcut: bool) -> Any: ...


def summarize(
    source: Source | Groups,
    *,
    variable: str | None = None,
    dim: str | int | None = None,
    row_dim: str | int | None = None,
    pool: Pool = False,
    dx: float | None = None,
    sample_rate: float | None = None,
    allow_missing_chunks: bool = False,
    storage_options: dict[str, Any] | None = None,
    detrend: Detrend | None = None,
    skip_invalid: bool = False,
    zero_pad: bool = False,
    keep_outliers: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    timeout: float = 120.0,
    progress: bool = False,
) -> xr.Dataset:
    """Read the observations once, on the current Dask scheduler, and return their summary.

    The options that say what to read are those of `open_observations`. The result of an xarray
    `groupby` is a source too, and gives a summary for each group.

    Args:
        detrend: Remove each record's offset ("constant") or its offset and drift ("linear").
        skip_invalid: Leave out rows that hold NaN or infinity, and count them in `n_skipped`.
        zero_pad: Read NaN at either end of a row as padding, and replace it with zeros.
        keep_outliers: Do not look for artefacts, and so set no row aside.
        checkpoint: A folder or URL in which to save progress, and from which to go on.
        timeout: Seconds to wait while a cluster has no workers, before giving up.
        progress: Show progress on standard error.

    Returns:
        A small Dataset of `n_observations`, `mean_power` and `band_covariance`, for `unbias`.
        They cover every row. `n_outliers` of those were set aside as artefacts, and
        `screened_power` and `screened_covariance` cover the rest.
    """
    opening = OpenOptions(
        variable, dim, dx, allow_missing_chunks, storage_options, sample_rate, row_dim, pool
    )
    cleaning = Cleaning(
        detrend=detrend,
        skip_invalid=bool(skip_invalid),
        zero_pad=bool(zero_pad),
        keep_outliers=bool(keep_outliers),
    )
    run = run_options(checkpoint, storage_options, timeout, progress)
    summary = summarize_source(source, opening, cleaning, run)
    warn_of_doubts(summary)
    return summary


def run_options(
    checkpoint: str | os.PathLike[str] | None,
    storage_options: dict[str, Any] | None,
    timeout: float,
    progress: bool,
) -> RunOptions:
    return RunOptions(
        checkpoint=None if checkpoint is None else resolve(checkpoint),
        storage_options=storage_options,
        timeout=check_number("timeout", timeout, positive=True),
        progress=progress,
    )


def checkpoint_within(run: RunOptions, name: str) -> RunOptions:
    """Return the options for a further pass, which needs a checkpoint of its own."""
    return replace(run, checkpoint=run.checkpoint and posixpath.join(run.checkpoint, name))


def summarize_source(
    source: Source | Groups,
    opening: OpenOptions,
    cleaning: Cleaning,
    run: RunOptions,
    prepare: Callable[[Observations], Observations] = lambda opened: opened,
) -> xr.Dataset:
    """Open and summarize. `prepare` sees the opened source before the pass, and may refuse it."""
    if isinstance(source, Groups):
        return _summarize_groups(source, opening, cleaning, run, prepare)
    opening = replace(opening, name_by_content=run.checkpoint is not None)
    opened = prepare(open_source(source, opening))
    try:
        return summarize_opened(opened, cleaning, run)
    except InvalidRowError as error:
        raise located(error, source, opening, cleaning) from None


def summarize_opened(opened: Observations, cleaning: Cleaning, run: RunOptions) -> xr.Dataset:
    reduction = reduce_rows(opened.array.data, cleaning, run)
    axis, further = axis_of(opened), tuple(map(label_name, opened.dims[1:-1]))
    summary = label_moments(
        reduction.moments, screened=reduction.screened, axis=axis, further=further
    ).assign_coords(further_labels(opened))
    if "true_power" in opened.truth:
        summary["true_power"] = axis.label("true_power", np.asarray(opened.truth["true_power"]))
    applies = {
        STEPS_AT_THE_PADDING: reduction.has_steps,
        NEVER_SCREENED: reduction.has_old_rows and not cleaning.keep_outliers,
    }
    notes = [note for note in applies if applies[note]]
    return with_notes(summary.assign_attrs(summary_attrs(opened, cleaning)), notes)


def _summarize_groups(
    groups: Groups,
    opening: OpenOptions,
    cleaning: Cleaning,
    run: RunOptions,
    prepare: Callable[[Observations], Observations],
) -> xr.Dataset:
    for name in (str(grouper.name) for grouper in groups.groupers):
        if label_name(name) != name:
            raise DaskmraError(f"A result has its own {name!r}. Rename that label, then group.")
    numbers = itertools.count()
    notes: list[str] = []

    def summarize_group(group: Any) -> xr.Dataset:
        own_run = checkpoint_within(run, f"group-{next(numbers)}")
        summary = summarize_source(group, opening, cleaning, own_run, prepare)
        notes.append(summary.attrs["notes"])
        return summary.set_coords([name for name in summary if name == "true_power"])

    summary = with_notes(groups.map(summarize_group, shortcut=False), notes)
    if summary["n_observations"].isnull().any():
        raise DaskmraError("Some combinations of the groups have no rows. Group by one label.")
    labels = {k: plain_label(v) for k, v in summary.coords.variables.items() if v.dtype == object}
    further = summary["n_observations"].dims
    summary = summary.assign_coords(labels).transpose(*further, ...)
    return summary.reset_coords([name for name in summary.coords if name == "true_power"])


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
