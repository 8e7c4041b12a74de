"""Joining summaries."""

import json
import os
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from daskmra.api.files import StoredResult
from daskmra.api.screening import as_summary, screened_rows
from daskmra.api.summaries import check_comparable, edges_of, label_moments
from daskmra.errors import DaskmraError, warn
from daskmra.reduction.moments import Moments, merge_moments
from daskmra.results.notes import distinct_lines
from daskmra.results.variables import Axis, format_attrs
from daskmra.sources.join import shared_attrs


def merge(summaries: Iterable[StoredResult]) -> xr.Dataset:
    """Return the summary of all the data behind `summaries`, given as Datasets or paths.

    They must share their grid, units, detrending and further dimensions. The labels of a further
    dimension may come in any order, and the result has the first summary's.
    """
    if isinstance(summaries, xr.Dataset | str | os.PathLike):
        summaries = [summaries]
    parts = [as_summary(summary) for summary in summaries]
    if not parts:
        raise DaskmraError("There is nothing to merge. Give at least one summary.")
    first = parts[0]
    for number, part in enumerate(parts[1:], start=2):
        pair = f"Summaries 1 and {number}"
        check_comparable(first, part, pair)
        parts[number - 1] = _in_order_of(first, part, pair)
    if len({part["mean_power"].values.tobytes() for part in parts}) < len(parts):
        warn("The same summary was given twice, so its rows count twice. Give each one once.")

    further = first["n_observations"].dims
    moments = merge_moments([_moments_of(part, further) for part in parts])
    screened = merge_moments([_moments_of(screened_rows(part), further) for part in parts])
    merged = label_moments(moments, screened=screened, axis=Axis.of(first), further=further)
    for name in (*first.coords, "true_power"):
        if name not in merged.variables and all(_same(part, first, name) for part in parts):
            merged[name] = first[name].variable
    options = [json.loads(part.attrs["options"]) for part in parts]
    used = {key: next((o[key] for o in options if o[key]), off) for key, off in options[0].items()}
    return merged.set_coords([name for name in first.coords if name in merged]).assign_attrs(
        shared_attrs([part.attrs for part in parts]) | format_attrs("summary"),
        dx=first.attrs["dx"],
        source=distinct_lines(part.attrs["source"] for part in parts),
        notes=distinct_lines(part.attrs["notes"] for part in parts),
        options=json.dumps(used),
    )


def _in_order_of(first: xr.Dataset, other: xr.Dataset, pair: str) -> xr.Dataset:
    """Return `other` with the labels of its further dimensions in the order of `first`'s."""
    a, b = ({d: s[d].values.tolist() for d in s["n_observations"].dims} for s in (first, other))
    mismatch = DaskmraError(
        f"{pair} differ in their further dimensions or those dimensions' labels "
        f"({reprlib.repr(a)} and {reprlib.repr(b)}). Select the same ones from each."
    )
    if a.keys() != b.keys():
        raise mismatch
    for dim in a:
        if first[dim].variable.equals(other[dim].variable):
            continue
        # Mere positions do not say which is which.
        if dim not in first.indexes or dim not in other.indexes:
            raise mismatch
        wanted, held = first.indexes[dim], other.indexes[dim]
        if len(wanted) != len(held) or not (wanted.isin(held).all() and held.isin(wanted).all()):
            raise mismatch
        if not held.is_unique:
            raise DaskmraError(
                f"{pair} have their labels along {dim!r} in different orders "
                f"({reprlib.repr(a[dim])} and {reprlib.repr(b[dim])}), and a repeated label could "
                "be either. Give each its own label, or put them in the same order."
            )
        other = other.isel({dim: held.get_indexer(wanted)})
    return other


def _same(one: xr.Dataset, other: xr.Dataset, name: Any) -> bool:
    return name in one and name in other and one[name].variable.equals(other[name].variable)


def _moments_of(summary: xr.Dataset, further: tuple[Any, ...]) -> Moments:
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
