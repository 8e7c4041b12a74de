"""An estimate on the way, and carrying it to other knots or to another model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from daskmra.inversion.adaptive.assumptions import (
    ETA_SQUARED,
    EXPONENT_SHIFT,
    GAIN_VARIANCE,
    LEAKAGE,
    LEVEL_VARIANCE,
    LEVEL_WITH_GAIN,
    SHAPE_VARIANCE,
    Assumptions,
)
from daskmra.inversion.adaptive.laws import USUAL_BEND_SD
from daskmra.inversion.adaptive.prior import Kernel
from daskmra.inversion.adaptive.splines import Splines
from daskmra.inversion.problem import Array

# Each is wide enough to leave the answer to the data, and keeps a blind step finite.
_PRIOR_SDS = {
    ETA_SQUARED: 0.1,
    EXPONENT_SHIFT: 1.5,
    LEAKAGE: 2.0,
    LEVEL_VARIANCE: 1.0,
    LEVEL_WITH_GAIN: 0.5,
    GAIN_VARIANCE: 0.5,
    SHAPE_VARIANCE: 0.05,
}
# A stiff law may be skewed or heavy-tailed, but can hardly break into peaks.
_STIFFNESS = 0.3


@dataclass(frozen=True)
class State:
    """An estimate on the way, with what the last step learned about it.

    Attributes:
        prior_sd: Of the unknowns after the coefficients.
        holds_law: A learned law keeps the shape that it has.
    """

    splines: Splines
    assumptions: Assumptions
    unknowns: Array
    sd: Array
    kernel: Kernel
    prior_sd: Array
    envelope_exponent: float = 0.5
    holds_law: bool = False

    @classmethod
    def blank(cls, splines: Splines, assumptions: Assumptions, level_variance: float) -> "State":
        prior_sd = np.zeros(assumptions.n_extras)
        unknowns = np.zeros(splines.size + prior_sd.size)
        if colour := assumptions.colour:
            unknowns[assumptions.colour_slice] = colour.start
            prior_sd[assumptions.colour_slice] = colour.start_sd
        if assumptions.learns_law:
            prior_sd[assumptions.law_slice] = USUAL_BEND_SD
        prior_sd[assumptions.shape_slice] = assumptions.shape_sd
        unknowns[LEVEL_VARIANCE] = level_variance
        prior_sd[list(_PRIOR_SDS)] = list(_PRIOR_SDS.values())
        kernel = Kernel.rough(splines.size)
        return cls(
            splines, assumptions, unknowns, sd=0 * unknowns, kernel=kernel, prior_sd=prior_sd
        )

    @property
    def eta(self) -> float:
        return math.sqrt(self.unknowns[ETA_SQUARED])

    @property
    def max_eta(self) -> float:
        return self.assumptions.max_eta

    @property
    def eta_sd(self) -> float:
        """Convert the sd of η², in a way that stays finite at η = 0."""
        return (math.sqrt(self.eta**2 + 2 * self.sd[ETA_SQUARED]) - self.eta) / 2

    @property
    def gain_std(self) -> float:
        """The sd of a normal gain of mean 1 whose square has the relative variance found."""
        variance = min(max(self.unknowns[GAIN_VARIANCE], 0), 1.5)
        return math.sqrt(math.sqrt(2 / (2 - variance)) - 1)

    @property
    def coefficients(self) -> Array:
        return self.unknowns[: self.splines.size]

    def at_eta(self, eta: float) -> "State":
        unknowns = self.unknowns.copy()
        unknowns[ETA_SQUARED] = eta**2
        return replace(self, unknowns=unknowns)

    def on(self, splines: Splines) -> "State":
        """Carry the estimate over to other knots."""
        peak = self.splines.knots[np.argmax(self.coefficients)]
        old, new = (np.interp(peak, s.knots, np.gradient(s.knots)) for s in (self.splines, splines))
        kernel = self.kernel._replace(log_length=self.kernel.log_length + math.log(old / new))
        unknowns, sd = (
            np.append(self.splines.evaluate(values, splines.knots), values[self.splines.size :])
            for values in (self.unknowns, self.sd)
        )
        return replace(self, splines=splines, unknowns=unknowns, sd=sd, kernel=kernel)

    def under(self, assumptions: Assumptions) -> "State":
        """Carry the estimate over to another model, with whatever the two have in common."""
        new = State.blank(self.splines, assumptions, level_variance=0.0)
        size = self.splines.size
        new.unknowns[:size], new.sd[:size] = self.coefficients, self.sd[:size]
        for here, there in zip(self.assumptions.slices, assumptions.slices, strict=True):
            if self.sd[here].size == new.sd[there].size:
                new.unknowns[there], new.sd[there] = self.unknowns[here], self.sd[here]
                new.prior_sd[there] = self.prior_sd[here]
        new.prior_sd[assumptions.shape_slice] = assumptions.shape_sd
        if assumptions.learns_law and assumptions.stiff_law:
            new.prior_sd[assumptions.law_slice] = _STIFFNESS * USUAL_BEND_SD
        new.unknowns[EXPONENT_SHIFT] *= assumptions.learns_exponent
        return replace(new, kernel=self.kernel, envelope_exponent=self.envelope_exponent)
