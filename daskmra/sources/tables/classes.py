"""Whether a column at either end of unnamed samples holds each row's class.

A class is a whole number, and has nothing to do with the samples next to it. A sample that is
whole in every row has a reason: all are, or the rows were padded, shifted or scaled to make it so.
"""

import re

import numpy as np
from numpy.typing import NDArray

from daskmra.errors import DaskmraError
from daskmra.sources.axes import role_of
from daskmra.sources.tables.cells import are_whole, as_numbers
from daskmra.sources.tables.table import LEAST_SAMPLES, Table

Floats = NDArray[np.float64]

# The steps between this many columns show how rough the rows are near their end. More give a
# steadier measure, and reach further into the signal.
_NEARBY = 17
# Fewer steps than this would measure the usual one so roughly that sound files lost a column.
_LEAST_STEPS = 200
# Higher numbers beside counts are more likely counts too, unless most below them occur.
_MOST_CLASSES = 16
# A step this many times the usual one is a break. Lower finds more classes, and takes a sample
# from more sound files; 0 and 1 need more, since rows are often shifted or scaled to start there.
_BREAK, _BREAK_AT_0_OR_1, _BREAK_IN_COUNTS = 3.0, 4.5, 6.0
# Counts vary this many times as much as a class beside them. Lower would take the first sample
# from a running total.
_NARROWING = 2.5
# The share of coarsely rounded files that may lose a column for being whole by chance, without
# a break and with one.
_CHANCE, _CHANCE_WITH_BREAK = 1e-5, 0.02


def find_classes(table: Table, labels: set[int]) -> tuple[list[int], list[int]]:
    """Return the columns of classes, and those of samples that could be classes."""
    classes: list[int] = []
    doubts: list[int] = []
    for way in (1, -1) if _are_unnamed(table, table.others(labels)) else ():
        is_outermost = True
        while len(columns := table.others({*labels, *classes})[::way]) > LEAST_SAMPLES:
            edge = as_numbers(table.column(columns[0]))
            if edge is not None and way == -1 and is_outermost and np.isnan(edge).any():
                _check_ragged_ends(table, table.head({*labels, *classes}))
            if edge is None or not are_whole(edge) or not (is_outermost or np.ptp(edge)):
                break
            beside = as_numbers(table.column(columns[1]))
            head = table.head({*labels, *classes})[:, ::way]
            is_scale = way == 1 and np.ptp(edge) == 0 and _sets_the_scale(head)
            if beside is None or is_scale or not holds_classes(edge, beside, head):
                doubts += columns[:1] if _is_doubtful(edge, head) else []
                break
            classes.append(columns[0])
            is_outermost = False
    return classes, doubts


def begins_the_rows(table: Table) -> bool:
    """Say whether the first column runs on into the next, as it does where whole rows drift."""
    if len(table.others(table.text_columns)) <= LEAST_SAMPLES:
        return False
    head = table.head(table.text_columns)
    steps = np.diff(head[:, :LEAST_SAMPLES])
    first = _rms(steps[:, 0])
    return bool(first < 0.5 * head[:, 0].std() and first <= _BREAK * _usual_step(steps))


def _is_doubtful(edge: Floats, head: Floats) -> bool:
    """Say whether whole numbers that were kept as samples are odd enough to mention."""
    if np.ptp(edge) == 0:
        return not are_whole(np.nan_to_num(head))
    is_outside = (head[:, 1] < edge.min()) | (head[:, 1] > edge.max())
    return bool(edge.min() >= -1 and edge.max() <= _MOST_CLASSES and is_outside.mean() > 0.25)


def _are_unnamed(table: Table, samples: list[int]) -> bool:
    """A header of 0, 1, … or V1, V2, … says no more than none. One of s0, s1, … names samples."""
    if not table.header or not samples:
        return True
    if (first := re.fullmatch(r"(\D*)([01])", table.heading(samples[0]))) is None:
        return False
    stem = first[1].lower()
    is_bare = stem == "x" or (stem.strip("_ ") != "s" and role_of(stem) is None)
    return is_bare and table.heading(samples[-1]) == f"{first[1]}{int(first[2]) + len(samples) - 1}"


def _sets_the_scale(head: Floats) -> bool:
    """Say whether each row begins at 1 or 100 and stays below it, as an autocorrelation does."""
    top = head[0, 0]
    return bool(
        top in (1, 100) and (head[:, 0] == top).all() and not (abs(head[:, 1:]) >= top).any()
    )


def _check_ragged_ends(table: Table, head: Floats) -> None:
    """Refuse lines of unequal length that each end in a class, which no one column holds."""
    kept = [row[np.isfinite(row)][::-1] for row in head]
    if (shortest := min(map(len, kept))) <= LEAST_SAMPLES:
        return
    ends = np.array([row[:shortest] for row in kept])
    edge = ends[:, 0]
    if are_whole(edge) and np.ptp(edge) and holds_classes(edge, ends[:, 1], ends):
        raise DaskmraError(
            f"The lines of {table.source} differ in length, and each ends in a whole number that "
            "may be its class. Move the classes to the first column; if they are samples, give "
            "label_columns=[] (--label-columns none)."
        )


def holds_classes(edge: Floats, beside: Floats, head: Floats) -> bool:
    """Judge a column of whole numbers.

    Args:
        edge: The column, whole.
        beside: The column next to it, whole.
        head: The first rows, turned so that the column comes first.
    """
    rest = head[:, 1:]
    known = rest[np.isfinite(rest)]
    if not known.any() or _completes_the_scaling(head):
        return False
    if are_whole(known):
        return _stands_out_among_counts(edge, beside, head)
    if _is_standardized(rest):
        return True
    if np.ptp(edge) == 0:
        is_usual_start = edge[0] in (0, 1)
        return _break(head) > (_BREAK_AT_0_OR_1 if is_usual_start else _BREAK)
    is_broken = _break(head) > _BREAK
    if not is_broken and 0 < _rms(edge - beside) < 0.5 * edge.std():
        return False
    filled = known[known != 0]
    share = (np.count_nonzero(filled % 1 == 0) + 1) / (filled.size + 2)
    # Padding is whole too, so where rows are padded its zeros count for nothing.
    is_padded = np.mean(np.nan_to_num(beside) == 0) > 0.25
    chance = share ** (np.count_nonzero(edge) if is_padded else len(edge))
    if is_padded and _rms((edge - np.nan_to_num(beside))[edge != 0]) < 0.5 * _rms(edge[edge != 0]):
        return False
    if chance < (_CHANCE_WITH_BREAK if is_broken else _CHANCE):
        return True
    return _stands_out_among_counts(edge, beside, head)


def _rms(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(known**2))) if known.size else 0.0


def _usual_step(steps: Floats) -> float:
    """The nearest step counts on its own, since a decay is steepest at its start."""
    return max(_rms(steps[..., 1:]), 0.7 * _rms(steps[..., 1:2]))


def _break(head: Floats) -> float:
    """Return the first step over the usual one: in the rows or in their mean, if more there."""
    steps = np.diff(head[:, : _NEARBY + 1])
    steps[~np.isfinite(steps)] = np.nan
    if np.isnan(steps[:, 0]).all():
        # Nothing but a label stands beyond the padding.
        return np.inf
    means = np.nansum(steps, axis=0) / np.maximum(1, np.isfinite(steps).sum(axis=0))
    # The mean's steps are no surer than its standard error, however small they happen to be.
    error = _rms(steps[:, 1:] - means[1:]) / np.sqrt(len(steps))
    in_rows = _rms(steps[:, 0]) / max(_usual_step(steps), 1e-30)
    return max(in_rows, abs(means[0]) / max(_usual_step(means), error, 1e-30))


def _completes_the_scaling(head: Floats) -> bool:
    """Say whether every row spans 0 or -1 to 1 exactly, and some only with the first column."""

    def are_scaled(rows: Floats) -> bool:
        low, high = np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)
        return bool((high == 1).all() and ((low == 0).all() or (low == -1).all()))

    # Padding or a baseline of zeros would supply the 0, and a single class the 1.
    is_padded = not head[:, 1:3].any()
    return are_scaled(head) and not are_scaled(head[:, 1:]) and not is_padded


def _is_standardized(rows: Floats) -> bool:
    """Say whether each row has mean 0 and variance 1, as most archives of classes make them."""
    counts = np.isfinite(rows).sum(axis=1)
    known = np.where(np.isfinite(rows), rows, 0)
    # The variance may have been taken over n or n - 1.
    excess = (known**2).sum(axis=1) - counts + 0.5
    return bool((np.abs(known.sum(axis=1)) < 0.02).all() and (np.abs(excess) < 0.55).all())


def _stands_out_among_counts(edge: Floats, beside: Floats, head: Floats) -> bool:
    """Say whether small numbers break with their neighbours, or vary far less than those do."""
    n_classes = len(np.unique(edge))
    if len(edge) < 3 or edge.min() < -1 or edge.max() > max(_MOST_CLASSES, 2 * n_classes):
        return False
    nearby = head[:, 1:_NEARBY]
    gaps = np.abs(edge - beside)
    if not (gaps := gaps[np.isfinite(gaps)]).size:
        return True
    if np.mean(nearby[:, :2] == 0) > 0.9:
        # Beyond the padding of dense rows, only a label is often anything but 0.
        is_dense = np.mean(head[:, -_NEARBY // 2 :] != 0) > 0.8
        return bool(is_dense and np.mean(edge != 0) > 2 * np.mean(beside != 0) + 0.1)
    # Many rows show the usual step within a few columns, before the signal steepens.
    nearest = nearby[:, : max(6, _LEAST_STEPS // len(head))]
    # Counts that hardly vary still step by 1 now and then.
    if np.median(gaps) > _BREAK_IN_COUNTS * max(_usual_step(np.diff(nearest)), 0.4):
        return True
    # Small counts have a tail of values that occur once, and classes seldom do.
    are_common = np.unique(edge, return_counts=True)[1].min() > 1
    return bool(n_classes > 1 and len(head) >= 8 and are_common) and _is_confined(
        edge, nearby[:, :4]
    )


def _is_confined(edge: Floats, nearest: Floats) -> bool:
    """Say whether a column keeps to a narrow range, as its neighbours could not by chance."""
    spreads = nearest.std(axis=0)
    # A taper narrows the rows by degrees, and a label at once. Few rows show either poorly.
    least = (_NARROWING + 24 / len(edge)) * edge.std()
    is_sudden = spreads[0] > 0.4 * spreads.max() and spreads.min() > least
    is_inside = (edge.min() <= nearest) & (nearest <= edge.max())
    share = (is_inside.sum() + 1) / (is_inside.size + 2)
    return bool(is_sudden and share ** len(edge) < _CHANCE)
