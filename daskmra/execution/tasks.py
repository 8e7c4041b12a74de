"""Tasks over ranges of rows, and the tree that joins their results."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

# Results joined at a time. More make fewer tasks, and hold more in memory. It sets the order of the
# sums, and so their rounding.
FAN_IN = 8

Combine = Callable[[list[Any]], Any]
Collect = Callable[[int, int, Any], None]


@dataclass(frozen=True)
class RowTask:
    """Lazy work on rows `start` to `stop`."""

    start: int
    stop: int
    result: Delayed


def graph_of(results: Sequence[Delayed]) -> HighLevelGraph:
    """Join graphs, taking one that many results share only once."""
    return HighLevelGraph.merge(*{id(result.dask): result.dask for result in results}.values())


def in_one_layer(
    label: str, calls: Sequence[tuple[Any, ...]], below: HighLevelGraph | None = None
) -> list[Delayed]:
    """Return each call, a function and its arguments, as a Delayed.

    Thousands of separate Delayed calls would take many seconds to plan, and run in random order.
    """
    name = f"{label}-{uuid.uuid4().hex}"
    # Dask breaks ties by the text of keys, so padding keeps neighbouring rows together in time.
    layer: dict[Any, Any] = {(name, f"{len(calls) - i:07}"): call for i, call in enumerate(calls)}
    below = below or HighLevelGraph({}, {})
    graph = HighLevelGraph(
        {**below.layers, name: layer}, {**below.dependencies, name: set(below.layers)}
    )
    return [Delayed(key, graph, layer=name) for key in layer]


def join_level(level: Sequence[Delayed], combine: Combine) -> list[Delayed]:
    """Return the next level of the tree, as Dask tasks."""
    groups = [level[i : i + FAN_IN] for i in range(0, len(level), FAN_IN)]
    alone = groups.pop() if len(groups[-1]) == 1 else []
    calls = [(combine, [result.key for result in group]) for group in groups]
    return [*in_one_layer("merge", calls, graph_of(level)), *alone]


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
