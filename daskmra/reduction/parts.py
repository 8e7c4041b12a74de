"""What a task of the pass returns: a tally, and a way to recognise the rows it came from."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskmra.reduction.tally import Tally, merge_tallies

# Values in a witness, and witnesses kept. More of either notice more changes to the data, and cost
# more hashing in each task or more reads on resuming.
_WITNESS_VALUES = 2**14
_MOST_WITNESSES = 4


class Witness(NamedTuple):
    """A digest of a few rows, to be compared with the data before a checkpoint is trusted."""

    start: int
    stop: int
    digest: str


@dataclass(frozen=True)
class Part:
    tally: Tally
    witnesses: tuple[Witness, ...]


def digest(rows: NDArray[Any]) -> str:
    values = np.ascontiguousarray(rows, "<f8")
    # Not every NaN has the same bits.
    return hashlib.sha256(np.where(np.isnan(values), np.nan, values).tobytes()).hexdigest()[:32]


def witness_of(block: NDArray[Any], first_row: int) -> Witness:
    rows = block[: max(1, _WITNESS_VALUES // math.prod(block.shape[1:]))]
    return Witness(start=first_row, stop=first_row + len(rows), digest=digest(rows))


def merge_parts(parts: Sequence[Part]) -> Part:
    """Join parts, keeping the first and last witnesses and a few spread between them."""
    witnesses = sorted(witness for part in parts for witness in part.witnesses)
    places = np.linspace(witnesses[0].start, witnesses[-1].start, _MOST_WITNESSES)
    kept = {min(witnesses, key=lambda w: abs(w.start - place)) for place in places}
    # An overflow is refused once, at the end of the pass.
    with np.errstate(all="ignore"):
        return Part(merge_tallies([part.tally for part in parts]), tuple(sorted(kept)))
