"""Tasks over ranges of rows, and the tree that joins their results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
from dask.delayed import Delayed

FAN_IN = 8

Combine = Callable[[list[Any]], Any]
Collect = Callable[[int, int, Any], None]


@dataclass(frozen=True)
class RowTask:
    """Lazy work on rows `start` to `stop`."""

    start: int
    stop: int
    result: Delayed


def join_level(level: Sequence[Delayed], combine: Combine) -> list[Delayed]:
    """Return the next level of the tree, as Dask tasks."""
    groups = (list(level[i : i + FAN_IN]) for i in range(0, len(level), FAN_IN))
    join = dask.delayed(combine, traverse=False)
    return [join(group) if len(group) > 1 else group[0] for group in groups]


class ArrivingTree:
    """The same tree over results that arrive in any order, each held only until it is joined."""

    def __init__(self, n_leaves: int, combine: Combine) -> None:
        self._n_leaves, self._combine = n_leaves, combine
        self._waiting: dict[tuple[int, int], dict[int, Any]] = {}
        self.root: Any = None

    def add(self, index: int, result: Any) -> None:
        width = self._n_leaves
        while width > 1:
            parent = index // FAN_IN
            siblings = self._waiting.setdefault((width, parent), {})
            siblings[index] = result
            if len(siblings) < min(FAN_IN, width - parent * FAN_IN):
                return
            del self._waiting[width, parent]
            if len(siblings) > 1:
                result = self._combine([siblings[i] for i in sorted(siblings)])
            index, width = parent, -(-width // FAN_IN)
        self.root = result
