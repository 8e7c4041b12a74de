"""Recognising a long table, which has a line for each sample of each trial."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskmra.errors import DaskmraError
from daskmra.sources.axes import role_of
from daskmra.sources.options import OpenOptions
from daskmra.sources.tables.cells import are_whole, is_ordered
from daskmra.sources.tables.clocks import times_with_units
from daskmra.sources.tables.columns import Columns, runs_down
from daskmra.sources.tables.names import names_a_label, names_a_time, names_an_index, names_channels
from daskmra.sources.tables.table import LEAST_SAMPLES, Table

# Sorting the keys takes about 130 bytes a line, so more would not fit in a laptop's memory.
MAX_LONG_LINES = 2**25
# Trials of fewer lines are more likely records that share a label.
_LEAST_LINES = 4
# Every pair of so many columns is tried as trial and time. More would slow the opening of all.
_MOST_TRIED = 8
# A key or a clock repeats or keeps its order within this many lines, where noise does neither.
_GLANCE = 2**14

Codes = NDArray[np.int64]


@dataclass(frozen=True, kw_only=True)
class Keys:
    """The columns that place each line of a long table.

    Attributes:
        trials: Together they name the trial. If empty, one starts wherever the clock restarts.
        clock: If None, each trial's lines are in order.
    """

    trials: tuple[int, ...]
    clock: int | None
    channel: int | None = None

    @property
    def columns(self) -> set[int]:
        return {i for i in (*self.trials, self.clock, self.channel) if i is not None}


def codes_of(*columns: NDArray[Any]) -> Codes:
    """Number the distinct values, or combinations of them, from 0 in their sorted order."""
    codes = np.zeros(len(columns[0]), np.int64)
    for i, values in enumerate(columns):
        own, distinct = pd.factorize(values, sort=True, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own, sort=True)[0] if i else own
    return codes


def times_of(table: Table, column: int) -> NDArray[Any] | None:
    values = table.column(column)
    if values.dtype.kind in "mM":
        return (values - values[np.argmax(~np.isnat(values))]) / np.timedelta64(1, "s")
    return values if values.dtype.kind in "iuf" else times_with_units(values)


def restarts(times: NDArray[Any]) -> Codes:
    return np.concatenate([[0], np.cumsum(times[1:] < times[:-1])])


def find_keys(table: Table, columns: Columns, options: OpenOptions) -> Keys | None:
    """Return the keys of a long table, or None if it is wide."""
    trial, clock = (_named(table, name) for name in (options.row_dim, options.dim))
    n_values = table.width - len(columns.labels)
    if trial is None or clock is None:
        has_samples_across = columns.stem in ("#", "s#") or role_of(columns.stem) == "samples"
        is_wide = n_values > LEAST_SAMPLES and (has_samples_across or not table.header)
        has_none = table.given_labels(options) == set() and trial is None and clock is None
        if is_wide or has_none or runs_down(options) or table.n_lines < 2 * _LEAST_LINES:
            return None
    elif _count(table.column(trial)) == table.n_lines:
        return None
    keys = _by_name(table, columns, trial=trial, clock=clock)
    if keys is None and not _has_running_clock(table, columns):
        keys = _by_values(table, columns, trial=trial, clock=clock)
    if keys and keys.clock is not None and clock is None and n_values > LEAST_SAMPLES:
        # Many columns at a few times are records that were repeated, not channels of short ones.
        keys = keys if _count(table.column(keys.clock)) >= 2 * LEAST_SAMPLES else None
    keys = keys or _without_a_key(table, columns, trial=trial)
    return keys and _completed(table, keys, columns)


def _named(table: Table, name: object) -> int | None:
    return None if str(name).lstrip("-").isdigit() else table.find(name)


def _count(*columns: NDArray[Any]) -> int:
    return len(pd.unique(columns[0] if len(columns) == 1 else codes_of(*columns)))


def _repeats(table: Table, column: int) -> bool:
    return _count(table.column(column)) * _LEAST_LINES <= table.n_lines


def _has_running_clock(table: Table, columns: Columns) -> bool:
    if columns.clock is None or not table.heading(columns.clock):
        return False
    times = times_of(table, columns.clock)
    return times is None or not restarts(times)[-1] or _count(times) == len(times)


def _label_keys(table: Table, columns: Columns) -> list[int]:
    """Return the labels that could name trials, the likeliest first."""

    def rank(column: int) -> int:
        heading = table.heading(column)
        if role_of(heading) == "rows":
            return 0
        return 3 if names_channels(heading) else 1 if heading.lower().endswith("id") else 2

    named = {i for i in range(table.width) if names_a_label(table.heading(i), column=1)}
    found = [
        i
        for i, values in table.columns(columns.labels | named).items()
        if role_of(table.heading(i)) != "samples"
        and (i in columns.labels or values.dtype.kind != "f" or are_whole(values))
        and _repeats(table, i)
    ]
    return sorted(found, key=rank)


def _by_name(
    table: Table, columns: Columns, *, trial: int | None, clock: int | None
) -> Keys | None:
    if trial is not None and clock is not None:
        _check_size(table)
        return Keys(trials=(trial,), clock=clock)
    named = [i for i in range(table.width) if _names_a_position(table.heading(i))]
    clocks = [clock] if clock is not None else [i for i in named if i != trial]
    clocks.sort(key=lambda i: not names_a_time(table.heading(i)))
    trials = [trial] if trial is not None else _label_keys(table, columns) if clocks else []
    for own in clocks:
        for key in trials:
            _check_size(table)
            if key != own and _is_long(table, key, own, is_given=trial is not None):
                return Keys(trials=(key,), clock=own)
    return None


def _names_a_position(heading: str) -> bool:
    return role_of(heading) == "samples" and names_a_label(heading, column=1)


def _is_long(table: Table, key: int, clock: int, *, is_given: bool) -> bool:
    times, trials = times_of(table, clock), codes_of(table.column(key))
    if times is None or _count(trials, times) < _LEAST_LINES * (trials.max() + 1):
        return False
    heading = table.heading(key)
    is_time = names_a_time(table.heading(clock))
    order = np.argsort(times, kind="stable")
    n_changes = np.count_nonzero(np.diff(trials[order]))
    if n_changes == trials.max():
        # One trial after another, on a clock that runs on. A marker of events would come back.
        is_trial = role_of(heading) == "rows" and not heading.lower().startswith("event")
        has_restarts = n_changes == 0 and _count(times) < 0.75 * len(times)
        return is_given or bool(is_time and is_trial and (n_changes > 0 or has_restarts))
    # A value named x comes back within a trial too, and a time only for another channel.
    if _count(times) < _count(trials, times) * 0.75:
        return is_time or _is_grid(times)
    # Trials may each have a clock of their own, which a marker in one recording does not.
    return is_time and (is_given or (role_of(heading) == "rows" and restarts(times)[-1] > 1))


def _is_grid(times: NDArray[Any]) -> bool:
    """Say whether the distinct values are evenly spaced, and about equally common."""
    distinct, counts = np.unique(times, return_counts=True)
    steps = np.diff(distinct)
    if len(steps) < _LEAST_LINES or not np.ptp(steps) <= 0.5 * steps.max():
        return False
    return bool(counts[0] >= 0.9 * counts.max())


def _possible_keys(table: Table, columns: Columns, given: set[int | None]) -> list[int]:
    if table.width < 3 or not 2 * table.width < table.n_lines <= MAX_LONG_LINES:
        return []
    # Columns that are named as a series, ch1, ch2 and so on, hold values.
    free = [i for i in range(table.width) if not (columns.stem and i not in columns.labels)]
    first = sorted(free, key=lambda i: (i not in given, i not in columns.labels))[:_MOST_TRIED]
    return [
        i
        for i, values in table.columns(first if len(first) > 1 else ()).items()
        if (top := values[:_GLANCE]).dtype.kind != "f"
        or _count(top) < 0.9 * len(top)
        or is_ordered(top)
    ]


def _by_values(
    table: Table, columns: Columns, *, trial: int | None, clock: int | None
) -> Keys | None:
    """Find two columns, whatever their names, that between them tell every line apart."""
    values = table.columns(_possible_keys(table, columns, {trial, clock}))
    counts = {i: _count(column) for i, column in values.items()}
    found = []
    for key, own in permutations(values, 2):
        is_allowed = trial in (None, key) and clock in (None, own) and key != clock
        if counts[own] > 0.75 * table.n_lines:
            continue
        is_dense = table.n_lines <= counts[key] * counts[own] <= 2 * table.n_lines
        if not (is_allowed and is_dense and counts[key] > 1 and counts[own] >= LEAST_SAMPLES):
            continue
        times = times_of(table, own)
        is_key = values[key].dtype.kind != "f" or are_whole(values[key])
        is_clock = times is not None and _is_grid(times)
        if is_key and is_clock and _count(values[key], values[own]) == table.n_lines:
            found.append(Keys(trials=(key,), clock=own))
    return max(found, key=partial(_likeness_to_trials, table), default=None)


def _likeness_to_trials(table: Table, keys: Keys) -> float:
    """Of two counters, the trial is the one named so, or else the one that changes less."""
    heading, trials = table.heading(keys.trials[0]), table.column(keys.trials[0])
    is_named = role_of(heading) == "rows" or heading.lower().endswith("id")
    return is_named + 0.5 * (np.mean(trials[1:] != trials[:-1]) < 0.5)


def _without_a_key(table: Table, columns: Columns, *, trial: int | None) -> Keys | None:
    """Find trials with no clock, or sweeps that only the restarts of their clock divide."""
    if table.width - len(columns.labels) > LEAST_SAMPLES:
        return None
    if columns.clock is None:
        named = [i for i in _label_keys(table, columns) if role_of(table.heading(i)) == "rows"]
        key = next(iter(named), None) if trial is None else trial
        if key is None or not 1 < _count(table.column(key)) <= table.n_lines / (2 * LEAST_SAMPLES):
            return None
        _check_size(table)
        trials = codes_of(table.column(key))
        is_in_order = np.count_nonzero(np.diff(trials)) == trials.max()
        return Keys(trials=(key,), clock=None) if is_in_order or trial is not None else None
    if (times := times_of(table, columns.clock)) is None or table.n_lines > MAX_LONG_LINES:
        return None
    lengths = np.bincount(restarts(times))
    starts = times[np.cumsum(lengths) - lengths]
    if len(lengths) < 2 or lengths.min() < LEAST_SAMPLES or np.ptp(lengths):
        return None
    is_repeated = np.ptp(starts) <= 2 * (times[1] - times[0])
    return Keys(trials=(), clock=columns.clock) if is_repeated else None


def _completed(table: Table, keys: Keys, columns: Columns) -> Keys:
    """Add the channel, and the labels without which two trials would share a name."""
    spare = [i for i in _label_keys(table, columns) if i not in keys.columns]
    varied = [i for i in spare if _count(table.column(i)) > 1]
    channel = next((i for i in varied if names_channels(table.heading(i))), None)
    if not keys.trials:
        return keys
    own = [table.column(i) for i in keys.trials]
    if channel is not None and _count(*own, table.column(channel)) == _count(*own):
        channel = None
    trials = list(keys.trials)
    placed = codes_of(*table.columns(replace(keys, channel=channel).columns).values())
    for i in varied:
        heading = table.heading(i)
        # With no clock to show a repeat, only a name such as subject can divide a trial.
        may_divide = keys.clock is not None or role_of(heading) or names_an_index(heading)
        if i == channel or not may_divide or placed.max() + 1 == table.n_lines:
            continue
        finer = codes_of(placed, table.column(i))
        # A label that parts only a few lines is hiding duplicates, and names no trials.
        if finer.max() - placed.max() >= (_LEAST_LINES if keys.clock is not None else 1):
            placed, trials = finer, [i, *trials]
    return Keys(trials=tuple(trials), clock=keys.clock, channel=channel)


def _check_size(table: Table) -> None:
    if table.n_lines > MAX_LONG_LINES:
        raise DaskmraError(
            f"{table.source} seems to be a long table, and has {table.n_lines:,} lines; the limit "
            f"is {MAX_LONG_LINES:,}. Split it by trial into several files and give them all, or "
            "save it as Parquet, sorted by trial."
        )
