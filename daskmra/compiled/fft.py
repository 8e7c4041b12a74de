"""The Fourier transform of eight rows at once, in place, by decimation in frequency."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskmra.compiled.cache import inner
from daskmra.compiled.lanes import conj, scalars, times_i

_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_FIFTH, _COS_TWO_FIFTHS = math.cos(2 * math.pi / 5), math.cos(4 * math.pi / 5)
_SIN_FIFTH, _SIN_TWO_FIFTHS = math.sin(2 * math.pi / 5), math.sin(4 * math.pi / 5)


class Plan(NamedTuple):
    """The tables for m complex values, or for 2m real ones that are taken in pairs.

    Attributes:
        turns: exp(−2πi·k/m).
        places: Where the transform leaves each bin, from 0 to m.
        untangling: (1 − i·exp(−πi·k/m))/2, which gives the bins of the real values.
    """

    radices: NDArray[np.int64]
    turns: NDArray[np.complexfloating]
    places: NDArray[np.int64]
    untangling: NDArray[np.complexfloating]


@lru_cache(maxsize=256)
def plan_for(size: int, dtype: Any = np.float32) -> Plan | None:
    """Return the plan for so many complex values, unless that number has a factor above 5."""
    radices: list[int] = []
    rest = size
    for radix in (4, 2, 3, 5):
        while rest % radix == 0:
            radices.insert(0, radix)
            rest //= radix
    if rest > 1:
        return None
    places = np.arange(size).reshape(radices).T.ravel()
    halves, kind = np.exp(-1j * np.pi * np.arange(2 * size + 1) / size), np.result_type(dtype, 1j)
    return Plan(
        radices=np.array(radices, np.int64),
        turns=halves[:-1:2].astype(kind),
        places=np.append(places, 0),
        untangling=((1 - 1j * halves[: size + 1]) / 2).astype(kind),
    )


@inner
def transform(z: Any, plan: Plan) -> None:
    size = span = len(plan.turns)
    turns = scalars(plan.turns)
    for radix in plan.radices:
        n_blocks, span = size // span, span // radix
        if radix == 4:
            _by_four(z, n_blocks, span, turns)
        elif radix == 2:
            _by_two(z, n_blocks, span, turns)
        elif radix == 3:
            _by_three(z, n_blocks, span, turns)
        else:
            _by_five(z, n_blocks, span, turns)


@inner
def real_bin(z: Any, k: int, size: int, places: Any, untangling: Any) -> Any:
    """Return bin k of 2·`size` real values, from the transform of their pairs."""
    mirrored = conj(z[places[size - k]])
    return mirrored + (z[places[k]] - mirrored) * untangling[k]


@inner
def _by_two(z: Any, n_blocks: int, span: int, turns: Any) -> None:
    for block in range(n_blocks):
        for j in range(span):
            at = z + (2 * span * block + j)
            a, b = at[0], at[span]
            at[0] = a + b
            at[span] = (a - b) * turns[j * n_blocks]


@inner
def _by_three(z: Any, n_blocks: int, span: int, turns: Any) -> None:
    for block in range(n_blocks):
        for j in range(span):
            at, turn = z + (3 * span * block + j), j * n_blocks
            a, b, c = at[0], at[span], at[2 * span]
            even, odd = a - 0.5 * (b + c), times_i(_SIN_THIRD * (b - c))
            at[0] = a + (b + c)
            at[span] = (even - odd) * turns[turn]
            at[2 * span] = (even + odd) * turns[2 * turn]


@inner
def _by_four(z: Any, n_blocks: int, span: int, turns: Any) -> None:
    for block in range(n_blocks):
        for j in range(span):
            at, turn = z + (4 * span * block + j), j * n_blocks
            a, b, c, d = at[0], at[span], at[2 * span], at[3 * span]
            at[0] = (a + c) + (b + d)
            b, c, d = (a - c) - times_i(b - d), (a + c) - (b + d), (a - c) + times_i(b - d)
            if j:
                b, c, d = b * turns[turn], c * turns[2 * turn], d * turns[3 * turn]
            at[span], at[2 * span], at[3 * span] = b, c, d


@inner
def _by_five(z: Any, n_blocks: int, span: int, turns: Any) -> None:
    for block in range(n_blocks):
        for j in range(span):
            at, turn = z + (5 * span * block + j), j * n_blocks
            a, b, c, d, e = at[0], at[span], at[2 * span], at[3 * span], at[4 * span]
            at[0] = a + (b + e) + (c + d)
            even = a + _COS_FIFTH * (b + e) + _COS_TWO_FIFTHS * (c + d)
            odd = times_i(_SIN_FIFTH * (b - e) + _SIN_TWO_FIFTHS * (c - d))
            at[span] = (even - odd) * turns[turn]
            at[4 * span] = (even + odd) * turns[4 * turn]
            even = a + _COS_TWO_FIFTHS * (b + e) + _COS_FIFTH * (c + d)
            odd = times_i(_SIN_TWO_FIFTHS * (b - e) - _SIN_FIFTH * (c - d))
            at[2 * span] = (even - odd) * turns[2 * turn]
            at[3 * span] = (even + odd) * turns[3 * turn]
