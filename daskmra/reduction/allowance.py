"""How much power a stretch of the signal could put in each octave, judged from the pilot.

Power that is taken for signal buys an allowance in the octaves around it, under which artefacts
can hide. So power counts only if it is above a white floor, and is unlike stationary noise.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# A stretch by up to this factor either way is sound. It multiplies the energy by as much at
# most, and moves it by no more than _REACH groups. More would hide artefacts near the signal.
_MOST_STRETCH, _REACH = 3.0, 2
# The share of the signal's energy that may turn up in any group, as when a long copy is cut off.
_SPILL = 0.03
# The traits see only part of a signal's energy: half, if it fills 60% of the window. A higher
# factor protects signals that fill more, and takes more of a coloured noise for signal.
_UNSEEN = 2.0
# A narrower group shows no traits, and all its power above the floor is taken for signal.
_LEAST_BINS_FOR_TRAITS = 8
# A line is narrower than this many bins, and a noise spectrum changes little over them.
_LINE_WIDTH = 4
# Means are taken with this share of the rows clipped at either end, against artefacts.
_CLIPPED = 0.1


class Traits(NamedTuple):
    """What rows show in each group of bins, with groups last.

    Attributes:
        power: The periodogram's sum.
        locality: About the square of the power that lies in one part of the window.
        roughness: About the power in lines, less that in smooth peaks.
    """

    power: Array
    locality: Array
    roughness: Array


def traits_of(spectra: NDArray[np.complex128], edges: NDArray[np.int64]) -> Traits:
    """Measure transforms of shape (rows, bins). In stationary noise the last two average 0."""

    def by_group(values: NDArray[np.inexact]) -> Array:
        return np.add.reduceat(values, np.minimum(edges[:-1], values.shape[1] - 1), axis=1)

    power = spectra.real**2 + spectra.imag**2
    if power.shape[1] <= _LEAST_BINS_FOR_TRAITS:
        return Traits(by_group(power), *np.zeros((2, len(power), len(edges) - 1)))
    # Neighbouring bins of a short event differ by one phase, which its place sets.
    in_phase = abs(by_group(spectra[:, :-1] * spectra[:, 1:].conj())) ** 2
    by_chance = by_group(power[:, :-1] * power[:, 1:])
    # Two independent bins of noise differ, on average, by half their sum.
    one, other = power[:, :-_LINE_WIDTH], power[:, _LINE_WIDTH:]
    return Traits(
        power=by_group(power),
        locality=in_phase - (1 - _CLIPPED) * by_chance,
        roughness=by_group(abs(one - other) - (one + other) / 2),
    )


def signal_power(pilot: Traits, widths: NDArray[np.int64]) -> Array:
    """Return the power in each group that may be the signal's."""
    power, locality, roughness = (_clipped_mean(values) for values in pilot)
    # Without a margin for its error, a narrow group that came out low would be the floor.
    margin = 1 + 2 / np.sqrt(widths * len(pilot.power))
    floor = (power / widths * margin)[1:].min()
    seen = np.maximum(np.sqrt(np.maximum(locality, 0)), abs(roughness))
    most = np.where(widths < _LEAST_BINS_FOR_TRAITS, np.inf, _UNSEEN * seen)
    return np.clip(power - floor * widths, 0, most)


def stretch_allowance(signal: Array, most_gain: float) -> Array:
    """Return what each group may gain, if the signal's energy grows by at most `most_gain`."""
    # Bin 0 may hold an instrument's offset, which no stretch moves.
    moving = np.append(0, signal[1:])
    groups = np.arange(len(signal))
    nearby = (abs(groups[:, None] - groups) <= _REACH) @ moving
    allowance = max(_MOST_STRETCH, most_gain) * nearby + _SPILL * moving.sum()
    allowance[0] += _MOST_STRETCH**2 * signal[0]
    return allowance


def _clipped_mean(values: Array) -> Array:
    return np.clip(values, *np.quantile(values, [_CLIPPED, 1 - _CLIPPED], axis=0)).mean(axis=0)
