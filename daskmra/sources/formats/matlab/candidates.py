"""Which arrays of a MAT-file could be the observations, and what to say of the others."""

import math
from collections.abc import Iterable
from functools import partial

from daskmra.errors import DaskmraError
from daskmra.sources.catalog import Catalog, Entry
from daskmra.sources.formats.channels import listed
from daskmra.sources.formats.matlab.contents import Contents
from daskmra.sources.formats.matlab.stacking import LEAST_SAMPLES
from daskmra.sources.naming import is_meant, is_named, is_time_name, wanted_path

# Arrays named in a note. More tells more, and a saved workspace may have hundreds.
_MOST_NOTED = 4
# Fewer cells beside a larger matrix are taken for templates or filters. A higher number asks the
# user to choose less often, and passes over more small sets of trials.
_LEAST_TRIALS = 8

_listed = partial(listed, most=_MOST_NOTED)


def stack_lesser(contents: Contents) -> None:
    """Stack the cells that look unlike recordings if they are named, or nothing looks more so."""
    wanted = wanted_path(contents.options)

    def meant(paths: Iterable[str]) -> list[str]:
        return [path for path in paths if not wanted or is_meant(path, wanted)]

    has_trials = bool(meant([*contents.structures, *contents.trials]))
    arrays = [contents.matrices[path] for path in meant(contents.matrices)]
    signals = [path for path in contents.lesser if not is_time_name(path)] or contents.lesser
    for path, (cells, beside, n_values) in contents.lesser.items():
        is_best = not has_trials and all(
            _is_table(other, {cells.size}) and math.prod(other.shape) < n_values for other in arrays
        )
        if is_named(path, wanted) or (path in signals and is_best):
            contents.stack(path, cells, beside)
        elif not has_trials and path in signals and cells.size >= _LEAST_TRIALS:
            contents.passed_over.append(path)


def pass_over_rivals(catalog: Catalog, contents: Contents) -> None:
    """Take out the arrays that are plainly not the recordings, where the file holds others.

    Any others stay, so that the user is asked to choose.
    """
    wanted = wanted_path(contents.options)
    if any(is_named(path, wanted) for path in catalog.entries):
        return
    if contents.passed_over:
        catalog.notes.append(
            f"The cells of {_listed(contents.passed_over)} are too short, or rise too steadily, to "
            "have been taken for trials; variable (--variable) reads them."
        )
    meant = [path for path in catalog.entries if is_meant(path, wanted)] or list(catalog.entries)
    rivals = {path: catalog.entries[path] for path in meant if len(catalog.entries[path].shape) > 1}
    if passed := _plainly_not_recordings(rivals, contents):
        for path in passed:
            del catalog.entries[path]
        catalog.notes.append(
            f"{_listed([path for path in rivals if path not in passed])} was read, and not "
            f"{_listed(passed)}; variable (--variable) names another array."
        )


def _plainly_not_recordings(rivals: dict[str, Entry], contents: Contents) -> list[str]:
    if not rivals.keys().isdisjoint(contents.structures):
        return [path for path in rivals if path not in contents.structures]
    counts = {k: trials.found.cells.size for k, trials in contents.trials.items() if k in rivals}
    matrices = [path for path in rivals if path in contents.matrices]
    most = max((math.prod(rivals[path].shape) for path in matrices), default=0)
    few = [k for k, n in counts.items() if n < _LEAST_TRIALS and math.prod(rivals[k].shape) < most]
    n_trials = {n for path, n in counts.items() if path not in few}
    records = [path for path in matrices if sum(n >= LEAST_SAMPLES for n in rivals[path].shape) > 1]
    if not n_trials and len(records) == 1:
        n_trials = set(rivals[records[0]].shape)
    return few + [path for path in matrices if n_trials and _is_table(rivals[path], n_trials)]


def _is_table(entry: Entry, n_trials: set[int]) -> bool:
    """Say whether a matrix has a few values for each trial, or too few for any recording."""
    long_axes = [n for n in entry.shape if n >= LEAST_SAMPLES]
    return not long_axes or (len(long_axes) == 1 and long_axes[0] in n_trials)


def account_for_unread(catalog: Catalog, contents: Contents) -> None:
    """Refuse or note what cannot be read, so that no other array silently takes its place."""
    wanted = wanted_path(contents.options)
    meant = [
        entry for path, entry in catalog.entries.items() if not wanted or is_meant(path, wanted)
    ]
    most = max((math.prod(entry.shape) for entry in meant), default=0)
    is_chosen = any(is_named(path, wanted) for path in catalog.entries)
    noted = []
    ranks = {
        path: (unread.n_values, unread.may_be_data) for path, unread in contents.unread.items()
    }
    for path in sorted(ranks, key=ranks.__getitem__, reverse=True):
        unread, holds_wanted = contents.unread[path], wanted.startswith(f"{path}/")
        if is_chosen or (wanted and not is_meant(path, wanted) and not holds_wanted):
            continue
        if unread.n_values > most or holds_wanted:
            others = ", or name another array with variable (--variable)" if most > 1 else ""
            raise DaskmraError(f"Cannot read {path!r} in {contents.file}: {unread.reason}{others}.")
        if most <= 1 or is_named(path, wanted):
            catalog.refused[path] = unread.reason
        elif unread.n_values or unread.may_be_data:
            noted.append(path)
    if noted:
        catalog.notes.append(f"The file also holds {_listed(noted)}, in a form that is not read.")
