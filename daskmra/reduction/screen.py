"""The screen for artefacts: limits on a row's power in each octave, learned from a few rows.

With E_k the row's power in group k of `octaves`, the row is set aside if in any group

    E_k > min(level · spread_k, ceiling_k) + stretch_k

`spread` is the most that chance gives, and `stretch` the most that a stretch of the signal adds.
`level` is how loud the row is in its widest groups, held between 1 and `most_level`, so that
noise or a gain that varies between rows neither trips the screen nor blinds it.
"""

import math
from dataclasses import dataclass, fields
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskmra.reduction.allowance import Array, Traits, signal_power, stretch_allowance

# Fewer rows say too little about what is usual, and then nothing is set aside.
LEAST_PILOT_ROWS = 32
# How far the limits lie above the median, in sds. Lower catches fainter artefacts, and loses
# sound rows. A small pilot knows the sd less well, so the second is added, over √rows.
_SDS, _SDS_FOR_DOUBT = 5.0, 20.0
# The level is limited this much sooner: a burst of noise passes for a high level, and a sound row
# that is lost for its noise biases nothing.
_SDS_OFF_THE_LEVEL = 1.5
# The sd is read from a quantile. The first holds with a whole run of the pilot spoilt, and serves
# to clear the pilot of its own artefacts. The second is then the more precise.
_ROUGH_QUANTILE, _FINE_QUANTILE = 0.7, 0.85
# Powers are close to normal under this root. A higher one allows for longer tails.
_ROOT = 6
# A row's level is read from this many of the top groups. They are the most precise, and a bump
# or a step, which would pass for a high level in the others, leaves most of them alone.
_GROUPS_FOR_LEVEL = 3
# No group's limit passes this many times that of the whole row. The sd says little where a stretch
# takes the signal in and out of a group. Lower would lose rows whose gain is high.
_CEILING = 3.0
# Rounding, in single precision too, moves less than this share of a row's power between groups.
_ROUNDING = 1e-12
# A row that varies by less than this share of the usual is looked at for being constant.
_FAINT = 1e-4


@dataclass(frozen=True)
class Screen:
    """The limits, with further dimensions leading and groups last.

    Attributes:
        usual: The median power.
        spread: The limit that chance sets, at level 1. Infinite where there is no screen.
        ceiling: What that limit stays under at any level.
        stretch: What a stretch of the signal may add.
        most_level: The highest level that is sound.
    """

    usual: Array
    spread: Array
    ceiling: Array
    stretch: Array
    most_level: Array

    @property
    def is_open(self) -> bool:
        """Whether it lets every row through."""
        return bool(np.isinf(self.spread).all())

    def at(self, index: tuple[int, ...]) -> "Screen":
        return Screen(**{field.name: getattr(self, field.name)[index] for field in fields(self)})

    @property
    def first_limits(self) -> tuple[Array, float]:
        """One label's limits at level 1, and the power of all groups but the first that is faint.

        A row under the first and over the second is no artefact.
        """
        return self.spread + self.stretch, _FAINT * self.usual[1:].sum()

    def is_artefact(self, powers: Array) -> NDArray[np.bool_]:
        """Judge rows in full, given one label's powers as (rows, groups)."""
        level = np.clip(_levels(powers, self.usual), 1, self.most_level)
        limits = np.minimum(level[:, None] * self.spread, self.ceiling) + self.stretch
        is_faint = powers[:, 1:].sum(axis=1) < self.first_limits[1]
        is_dead = is_faint & _is_constant(powers, self.usual[1:].sum())
        return (powers > limits).any(axis=1) | is_dead


def learn_screen(pilot: Traits, widths: NDArray[np.int64]) -> Screen:
    """Set the limits for each label of the further dimensions.

    Args:
        pilot: Traits of shape (rows, *further, groups), with NaN for a row that is invalid.
        widths: The number of bins in each group.
    """
    further = pilot.power.shape[1:-1]
    # Values that overflow are refused once, at the end of the pass.
    with np.errstate(all="ignore"):
        screens = [_learn_one(_rows(pilot, (slice(None), *i)), widths) for i in np.ndindex(further)]
    stacks = {f.name: np.array([getattr(s, f.name) for s in screens]) for f in fields(Screen)}
    return Screen(**{name: v.reshape(further + v.shape[1:]) for name, v in stacks.items()})


def _learn_one(pilot: Traits, widths: NDArray[np.int64]) -> Screen:
    pilot = _rows(pilot, np.isfinite(pilot).all(axis=(0, 2)))
    n_valid = len(pilot.power)
    if n_valid >= LEAST_PILOT_ROWS:
        usual_variation = np.median(pilot.power[:, 1:].sum(axis=1))
        pilot = _rows(pilot, ~_is_constant(pilot.power, usual_variation))
    n_live = len(pilot.power)
    if n_live < max(LEAST_PILOT_ROWS, n_valid / 2):
        zeros, endless = np.zeros(len(widths)), np.full(len(widths), np.inf)
        return Screen(
            usual=zeros, spread=endless, ceiling=endless, stretch=zeros, most_level=np.array(1.0)
        )
    rough = _limits(pilot, widths, quantile=_ROUGH_QUANTILE)
    is_sound = ~rough.is_artefact(pilot.power)
    if is_sound.sum() > n_live / 2:
        pilot = _rows(pilot, is_sound)
    return _limits(pilot, widths, quantile=_FINE_QUANTILE)


def _limits(pilot: Traits, widths: NDArray[np.int64], quantile: float) -> Screen:
    sds = _SDS + _SDS_FOR_DOUBT / math.sqrt(len(pilot.power))

    def extreme(values: Array, sds: float = sds) -> Array:
        median, upper = np.quantile(values, [0.5, quantile], axis=0)
        sd = (upper - median) / NormalDist().inv_cdf(quantile)
        return median + sd * sds

    rounding = _ROUNDING * np.median(pilot.power.sum(axis=1))
    usual = np.maximum(np.median(pilot.power, axis=0), rounding)
    levels = np.maximum(_levels(pilot.power, usual), _ROUNDING)
    levelled = pilot.power / np.maximum(levels, 1)[:, None]
    signal = signal_power(pilot, widths)
    spread = extreme(levelled ** (1 / _ROOT)) ** _ROOT
    # The groups that set the level seem steadier than they are, once it is divided out.
    widest = _widest(len(widths))
    by_chance = usual * (1 + sds / (_ROOT * math.sqrt(widths[widest].min()))) ** _ROOT
    spread[widest] = np.maximum(spread, by_chance)[widest]
    most_variation = np.exp(extreme(np.log(pilot.power[:, 1:].sum(axis=1))))
    ceiling = np.append(np.inf, np.full(len(widths) - 1, _CEILING * most_variation))
    most_gain = 1.0
    if signal[1:].any():
        # Each group counts by the share of its power that is signal.
        energies = levelled[:, 1:] @ np.minimum(signal / usual, 1)[1:] + rounding
        most_gain += (np.exp(extreme(np.log(energies))) - np.median(energies)) / signal[1:].sum()
    return Screen(
        usual=usual,
        spread=np.minimum(spread, ceiling),
        ceiling=ceiling,
        stretch=stretch_allowance(signal, most_gain=most_gain) + rounding,
        most_level=np.maximum(np.exp(extreme(np.log(levels), sds - _SDS_OFF_THE_LEVEL)), 1),
    )


def _rows(pilot: Traits, key: Any) -> Traits:
    return Traits(*(values[key] for values in pilot))


def _levels(powers: Array, usual: Array) -> Array:
    """Return the median, over the widest groups, of each row's power over the usual."""
    widest = _widest(len(usual))
    # On a few rows np.median costs ten times as much.
    ratios = np.sort(powers[:, widest] / usual[widest], axis=1)
    return ratios[:, ratios.shape[1] // 2]


def _widest(n_groups: int) -> slice:
    return slice(max(1, n_groups - _GROUPS_FOR_LEVEL), None)


def _is_constant(powers: Array, usual_variation: float) -> NDArray[np.bool_]:
    return powers[:, 1:].sum(axis=1) <= _ROUNDING * (powers[:, 0] + usual_variation)
