"""The pass over the observations, and the joining of its results."""

import itertools
import json
import math
import os
import posixpath
import reprlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from daskmra.api.carrying import axis_of, further_labels, label_name, summary_attrs
from daskmra.api.faults import located
from daskmra.api.files import StoredResult, as_result
from daskmra.errors import DaskmraError, check_number, warn
from daskmra.io.axes import Pool
from daskmra.io.joining import SAME_SPACING, shared_attrs
from daskmra.io.observations import Observations, OpenOptions, Source, open_source
from daskmra.io.storable import plain_label
from daskmra.reduction.bands import band_edges
from daskmra.reduction.cleaning import Cleaning, Detrend, InvalidRowError
from daskmra.reduction.graph import RunOptions, reduce_rows
from daskmra.reduction.moments import Moments, merge_moments
from daskmra.urls import resolve
from daskmra.variables import Axis, format_attrs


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
        checkpoint: A folder or URL in which to save progress, and from which to go on.
        timeout: Seconds to wait while a cluster has no workers, before giving up.
        progress: Show progress on standard error.

    Returns:
        A small Dataset of `n_observations`, `mean_power` and `band_covariance`, for `unbias`.
    """
    opening = OpenOptions(
        variable, dim, dx, allow_missing_chunks, storage_options, sample_rate, row_dim, pool
    )
    cleaning = Cleaning(detrend, bool(skip_invalid), bool(zero_pad))
    run = run_options(checkpoint, storage_options, timeout, progress)
    return summarize_source(source, opening, cleaning, run)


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
    moments = reduce_rows(opened.array.data, cleaning, run)
    axis, further = axis_of(opened), tuple(map(label_name, opened.dims[1:-1]))
    summary = _labelled(moments, axis, further).assign_coords(further_labels(opened))
    if "true_power" in opened.truth:
        summary["true_power"] = axis.label("true_power", np.asarray(opened.truth["true_power"]))
    return summary.assign_attrs(summary_attrs(opened, cleaning))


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

    def summarize_group(group: Any) -> xr.Dataset:
        own_run = checkpoint_within(run, f"group-{next(numbers)}")
        summary = summarize_source(group, opening, cleaning, own_run, prepare)
        return summary.set_coords([name for name in summary if name == "true_power"])

    summary = groups.map(summarize_group, shortcut=False)
    if summary["n_observations"].isnull().any():
        raise DaskmraError("Some combinations of the groups have no rows. Group by one label.")
    labels = {k: plain_label(v) for k, v in summary.coords.variables.items() if v.dtype == object}
    further = summary["n_observations"].dims
    summary = summary.assign_coords(labels).transpose(*further, ...)
    return summary.reset_coords([name for name in summary.coords if name == "true_power"])


def merge(summaries: Iterable[StoredResult]) -> xr.Dataset:
    """Return the summary of all the data behind `summaries`, given as Datasets or paths.

    They must share their grid, units, detrending and further dimensions.
    """
    if isinstance(summaries, xr.Dataset | str | os.PathLike):
        summaries = [summaries]
    parts = [as_result(summary, ("summary",)) for summary in summaries]
    if not parts:
        raise DaskmraError("There is nothing to merge. Give at least one summary.")
    first = parts[0]
    for number, part in enumerate(parts[1:], start=2):
        pair = f"Summaries 1 and {number}"
        check_comparable(first, part, pair)
        _check_same_further_dimensions(first, part, pair)
    if len({part["mean_power"].values.tobytes() for part in parts}) < len(parts):
        warn("The same summary was given twice, so its rows count twice. Give each one once.")

    further = first["n_observations"].dims
    moments = merge_moments([_moments_of(part, further) for part in parts])
    merged = _labelled(moments, Axis.of(first), further)
    for name in (*first.coords, "true_power"):
        if name not in merged.variables and all(_same(part, first, name) for part in parts):
            merged[name] = first[name].variable
    options = [json.loads(part.attrs["options"]) for part in parts]
    used = {key: next((o[key] for o in options if o[key]), off) for key, off in options[0].items()}
    return merged.set_coords([name for name in first.coords if name in merged]).assign_attrs(
        shared_attrs([part.attrs for part in parts]) | format_attrs("summary"),
        dx=first.attrs["dx"],
        source=_distinct_lines(part.attrs["source"] for part in parts),
        notes=_distinct_lines(part.attrs["notes"] for part in parts),
        options=json.dumps(used),
    )


def detrend_of(summary: xr.Dataset) -> Detrend | None:
    return json.loads(summary.attrs["options"])["detrend"]


def edges_of(summary: xr.Dataset) -> np.ndarray:
    return np.append(summary["band_start"].values, summary.sizes["frequency"])


def check_whole(summary: xr.Dataset) -> None:
    """Refuse a summary that was cut along frequency or band, or has lost values."""
    n_samples = Axis.of(summary).n_samples
    n_bands = len(band_edges(n_samples)) - 1
    sizes = {"frequency": n_samples // 2 + 1, "band": n_bands, "other_band": n_bands}
    names = ("n_observations", "n_skipped", "mean_power", "band_covariance")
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


def _check_same_further_dimensions(one: xr.Dataset, other: xr.Dataset, pair: str) -> None:
    a, b = ({dim: s[dim].values.tolist() for dim in s["n_observations"].dims} for s in (one, other))
    if a.keys() != b.keys() or not all(one[dim].variable.equals(other[dim].variable) for dim in a):
        raise DaskmraError(
            f"{pair} differ in their further dimensions or those dimensions' labels "
            f"({reprlib.repr(a)} and {reprlib.repr(b)}). Select the same ones from each, in the "
            "same order."
        )


def _same(one: xr.Dataset, other: xr.Dataset, name: Any) -> bool:
    return name in one and name in other and one[name].variable.equals(other[name].variable)


def _distinct_lines(texts: Iterable[str]) -> str:
    return "\n".join(dict.fromkeys(line for text in texts for line in text.splitlines()))


def _labelled(moments: Moments, axis: Axis, further: tuple[Any, ...]) -> xr.Dataset:
    degrees_of_freedom = np.maximum(moments.count - 1, 1)[..., None, None]
    values = {
        "n_observations": moments.count,
        "n_skipped": moments.skipped,
        "mean_power": moments.mean * axis.dx**2,
        "band_covariance": moments.band_scatter / degrees_of_freedom * axis.dx**4,
    }
    band_start = axis.label("band_start", band_edges(axis.n_samples)[:-1])
    return xr.Dataset(
        {name: axis.label(name, value, further) for name, value in values.items()},
        coords={**axis.frequency_coords(), "band_start": band_start},
    )


def _moments_of(summary: xr.Dataset, further: tuple[Any, ...]) -> Moments:
    check_whole(summary)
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
