"""Giving an array's axes their roles, its samples a spacing, and the result its labels."""

import math
import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskmra.errors import DaskmraError
from daskmra.sources.axes import (
    MAX_SAMPLES,
    Arrangement,
    find_axis,
    guess_row_axis,
    guess_sample_axis,
    role_of,
)
from daskmra.sources.decoding import PACKING_ATTRS, Decoding
from daskmra.sources.observations import ROW_DIM, SAMPLE_DIM, Observations
from daskmra.sources.options import OpenOptions
from daskmra.sources.source_array import MOST_LABELS, SourceArray
from daskmra.sources.spacing import Positions, check_even, runs_one_way

# Past these, the axes are more likely mistaken than meant: fits take hours, or a row a GiB.
MAX_ESTIMATES = 4096
MAX_ROW_VALUES = 2**27


@dataclass(frozen=True)
class _Spacing:
    dx: float = 1.0
    units: str = ""
    descending: bool = False
    is_known: bool = True
    is_from_coordinate: bool = False
    note: str = ""


def arrange(found: SourceArray, options: OpenOptions) -> Observations:
    _check_values(found)
    notes = list(found.notes)
    samples = _sample_axis(found, options, notes)
    _check_limit(found, found.sizes[samples], MAX_SAMPLES, "samples a record", "Cut them shorter")
    spacing = _spacing(found, samples, options)
    roles = replace(_other_axes(found, samples, options, notes), descending=spacing.descending)
    n_estimates = math.prod(found.sizes[dim] for dim in roles.further)
    fewer = "Select some, or pool them with pool (--pool)"
    _check_limit(found, n_estimates, MAX_ESTIMATES, f"estimates along {roles.further}", fewer)
    row_values = math.prod(found.sizes[dim] for dim in roles.order[1:])
    _check_limit(found, row_values, MAX_ROW_VALUES, "values a row", "Select fewer")

    names = _names(found, roles)
    coords = partial(_coords, found, roles, names, spacing)
    return Observations(
        data=found.arrange(roles, Decoding.of(found.attrs, found.source)),
        dims=tuple(names[dim] for dim in (roles.rows, *roles.further, samples)),
        coords=coords(of_rows=False),
        read_row_labels=partial(coords, of_rows=True),
        name=found.name,
        attrs={name: value for name, value in found.attrs.items() if name not in PACKING_ATTRS},
        dx=spacing.dx,
        sample_units=spacing.units,
        has_spacing=spacing.is_known,
        source=found.source,
        outer_attrs=found.outer_attrs,
        pooled=roles.pooled,
        notes=tuple(filter(None, (*notes, spacing.note))),
        truth=_truth(found, found.sizes[samples], spacing),
    )


def _truth(found: SourceArray, n_samples: int, spacing: _Spacing) -> dict[str, Any]:
    """Return what is still true of the samples as they are read."""
    if not spacing.is_from_coordinate:
        return {}
    shapes = {"true_power": (n_samples // 2 + 1,), "true_signal": (n_samples,)}
    truth = {name: v for name, v in found.truth.items() if np.shape(v) == shapes[name]}
    if spacing.descending and "true_signal" in truth:
        truth["true_signal"] = truth["true_signal"][::-1]
    return truth


def _check_values(found: SourceArray) -> None:
    shape = tuple(found.sizes.values())
    if found.dtype.kind == "c":
        fault = "is complex, and the model is of real signals. Give its real part, or its magnitude"
    elif found.dtype.kind not in "biuf":
        fault = f"holds {found.dtype} values, not numbers. Give a numeric array"
    elif any(math.isnan(n) for n in shape):
        fault = "has chunks of unknown size. Call its compute_chunk_sizes() first"
    elif 0 in shape:
        fault = f"is empty: its shape is {shape}. Check the file, or the selection"
    elif len(shape) < 2:
        fault = (
            f"is {len(shape)}-D, of shape {shape}: one recording at most. Give a 2-D array with "
            "a row for each observation, cutting a long recording into windows if need be"
        )
    else:
        return
    raise DaskmraError(f"The data in {found.source} {fault}.")


def _check_limit(found: SourceArray, count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise DaskmraError(
            f"{found.source} would give {count:,} {what}, and the limit is {limit:,}. {remedy}, "
            "or check the axes with dim (--dim) and row_dim (--row-dim)."
        )


def _named_axis(found: SourceArray, wanted: Any, option: str, options: OpenOptions) -> str | None:
    """Return the dimension that an option names, itself or through a coordinate on it."""
    if wanted is None:
        return None
    label = found.labels.get(wanted) if isinstance(wanted, str) else None
    if label is not None and len(label.dims) == 1:
        return label.dims[0]
    try:
        return find_axis(wanted, list(found.sizes), option, found.source)
    except DaskmraError:
        if options.names_are_hints:
            return None
        raise


def _describe(found: SourceArray, dim: str) -> str:
    index = list(found.sizes).index(dim)
    which = "the last axis" if index == len(found.sizes) - 1 else f"axis {index}"
    return f"{which} ({dim!r})" if not dim.startswith("dim_") else which


def _sample_axis(found: SourceArray, options: OpenOptions, notes: list[str]) -> str:
    if given := _named_axis(found, options.dim, "dim", options):
        return given
    rows = _named_axis(found, options.row_dim, "row_dim", options)
    sizes = {dim: n for dim, n in found.sizes.items() if dim != rows}
    if (marked := found.conventions.samples or str(found.attrs.get(SAMPLE_DIM))) in sizes:
        return marked
    if len(sizes) == 1:
        return next(iter(sizes))

    def positions(dim: str) -> Positions | None:
        name = _position_label(found, dim)
        along = None if name is None else Positions.of(found.labels[name].read())
        if along is None or found.rate is None:
            return along
        # Times that disagree with the stored rate are those of the records.
        ratio = abs(along.step) * found.rate[1]
        return along if any(math.isclose(ratio, r, rel_tol=0.01) for r in (1, 1e3, 1e6)) else None

    text_dims = {dim for dim in sizes if _is_named_by_text(found, dim)}
    samples, is_certain = guess_sample_axis(sizes, text_dims, positions)
    if not is_certain and sizes[samples] != options.likely_samples:
        samples = next((dim for dim, n in sizes.items() if n == options.likely_samples), samples)
    if not is_certain or samples != list(sizes)[-1]:
        notes.append(
            f"The samples were taken to lie along {_describe(found, samples)}; "
            "dim (--dim) names another."
        )
    return samples


def _is_named_by_text(found: SourceArray, dim: str) -> bool:
    """Say whether an axis is labelled as samples never are: by names, and not by s0, s1, …."""
    label = found.labels.get(dim)
    if label is None or not label.is_text or dim.startswith("dim_") or role_of(dim):
        return False
    return not re.fullmatch(r"(s|t|x|sample)?[_ ]?-?[\d.]+", str(label.read()[0].values), re.I)


def _other_axes(
    found: SourceArray, samples: str, options: OpenOptions, notes: list[str]
) -> Arrangement:
    sizes = {dim: n for dim, n in found.sizes.items() if dim != samples}
    pool = options.pool
    wanted = () if pool is None or isinstance(pool, bool) else np.ravel(np.array(pool, object))
    pooled = [dim for name in wanted if (dim := _named_axis(found, name, "pool", options))]
    rows = _named_axis(found, options.row_dim, "row_dim", options)
    if samples in (rows, *pooled):
        raise DaskmraError(
            f"{samples!r} is the sample axis of {found.source}, so it cannot also hold the rows "
            "or be pooled. Check dim (--dim), row_dim (--row-dim) and pool (--pool)."
        )
    if (
        rows is None
        and (marked := found.conventions.rows or str(found.attrs.get(ROW_DIM))) in sizes
    ):
        rows = marked
    if rows is None:
        rows, is_certain = guess_row_axis(sizes, pooled)
        if not is_certain and pool is not True:
            notes.append(
                f"The observations were taken to lie along {_describe(found, rows)}, the longest; "
                "row_dim (--row-dim) names another."
            )
    others = [dim for dim in sizes if dim != rows]
    folded = tuple(dim for dim in others if pool is True or dim in pooled)
    return Arrangement(rows, folded, tuple(dim for dim in others if dim not in folded), samples)


def _position_label(found: SourceArray, dim: str) -> str | None:
    """Return the coordinate that places the samples along `dim`: its own, or one such as time."""
    along = [k for k, label in found.labels.items() if label.dims == (dim,) and not label.is_text]
    timed = [name for name in along if name != dim and role_of(name) == "samples"]
    # A vector named x is as often a signal.
    timed = [name for name in timed if runs_one_way(found.labels[name].read())]
    if dim in along:
        own = Positions.of(found.labels[dim].read()) if timed else None
        return timed[0] if own is not None and own.is_counter else dim
    return timed[0] if timed else None


def _spacing(found: SourceArray, samples: str, options: OpenOptions) -> _Spacing:
    name = _position_label(found, samples) if found.sizes[samples] > 1 else None
    is_given = options.sample_rate is not None or options.dx is not None
    if found.conventions.rate and samples == found.conventions.samples:
        if not is_given:
            return _Spacing(1 / found.conventions.rate, "s", is_from_coordinate=name is not None)
        return _Spacing(options.dx or 1 / (options.sample_rate or 1), "s")
    positions = None if name is None else Positions.of(found.labels[name].read())
    descending = positions is not None and positions.step < 0
    if options.sample_rate is not None:
        return _Spacing(1 / options.sample_rate, "s", descending)
    if options.dx is not None:
        return _Spacing(options.dx, "" if positions is None else positions.units, descending)
    if name is not None and positions is not None:
        check_even(positions, found.labels[name].read(), name, found.source)
        if not (positions.is_counter and found.rate):
            return _Spacing(
                abs(positions.step), positions.units, descending, is_from_coordinate=True
            )
    if found.rate is not None:
        name, rate = found.rate
        note = f"The sample rate, {rate:.10g} Hz, is the {name!r} stored with the data."
        return _Spacing(1 / rate, "s", descending, note=note)
    note = (
        "The samples have no coordinate, so their spacing was taken as 1; "
        "dx (--dx) or sample_rate (--sample-rate) sets it."
    )
    return _Spacing(is_known=False, note=note)


def _names(found: SourceArray, roles: Arrangement) -> dict[str, str]:
    """Return the name of each dimension, with the nameless rows and samples given one."""
    names = {dim: dim for dim in found.sizes}
    for dim, name in ((roles.rows, "observation"), (roles.samples, "sample")):
        if dim == roles.samples and (position := _position_label(found, dim)):
            name = position
        is_free = name not in names and (name not in found.labels or dim == roles.samples)
        if dim.startswith("dim_") and is_free:
            names[dim] = name
    return names


def _coords(
    found: SourceArray,
    roles: Arrangement,
    names: dict[str, str],
    spacing: _Spacing,
    *,
    of_rows: bool,
) -> dict[str, xr.Variable]:
    folded = {dim: found.sizes[dim] for dim in (roles.rows, *roles.pooled)}
    position = _position_label(found, roles.samples)
    coords = {}
    for name, label in found.labels.items():
        on_rows = not folded.keys().isdisjoint(label.dims)
        if roles.samples in label.dims and not (name == position and spacing.is_from_coordinate):
            continue
        is_too_long = on_rows and roles.pooled and math.prod(folded.values()) > MOST_LABELS
        if on_rows != of_rows or is_too_long:
            continue
        variable = label.read()
        if on_rows and roles.pooled:
            rest = {dim: n for dim, n in variable.sizes.items() if dim not in folded}
            spread = variable.set_dims(folded | rest).data.reshape(-1, *rest.values())
            variable = xr.Variable((roles.rows, *map(str, rest)), spread, variable.attrs)
        if roles.descending and roles.samples in label.dims:
            variable = variable[::-1]
        dims = [names[str(dim)] for dim in variable.dims]
        coords[names.get(name, name)] = xr.Variable(dims, variable.data, variable.attrs)
    return coords
