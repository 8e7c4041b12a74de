"""All that the pass learns of some rows, in a form that merges."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from daskmra.reduction.moments import Moments, merge_moments


@dataclass(frozen=True)
class Tally:
    """Moments with and without the artefacts, and what padding did.

    Attributes:
        moments: Of every valid row.
        screened: Of the rows that the screen kept. It is the same object if that was all of them,
            and is then sent, merged and stored only once.
        steps: The sums of `padding.step_sums`, with further dimensions leading.
    """

    moments: Moments
    screened: Moments
    steps: NDArray[np.float64]

    @property
    def has_outliers(self) -> bool:
        return self.screened is not self.moments


def merge_tallies(tallies: Sequence[Tally]) -> Tally:
    moments = screened = merge_moments([tally.moments for tally in tallies])
    if any(tally.has_outliers for tally in tallies):
        screened = merge_moments([tally.screened for tally in tallies])
    return Tally(moments, screened, steps=np.sum([tally.steps for tally in tallies], axis=0))
