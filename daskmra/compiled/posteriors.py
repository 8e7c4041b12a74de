"""Rows' posteriors over one sheet of copies, summed. The twins are in `waveform.sheet_sums`."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskmra.compiled.cache import inner, loop
from daskmra.compiled.lanes import (
    WIDTH,
    any_above,
    empty_lanes,
    even_and_odd_sums,
    if_above,
    power_of_two,
    reals,
    rint,
    scalars,
    sqrt,
)
from daskmra.compiled.overlaps import Singles, Tables, move_back, overlaps, take_rows

# Keeps exponentials out of the slow subnormal range.
_LEAST_LOG = -40.0
# Copies are passed over where all eight rows' log odds are this far below their largest.
_NEGLIGIBLE_LOG = -18.0
# Among copies of less energy too few are, and the processor would guess wrongly which.
_STRONG_ENERGY = 40.0


class Scratch(NamedTuple):
    """Lanes for eight rows' bins and nuisances, for two values at each shift, and for sums."""

    rows: Singles
    own: Singles
    cells: Singles
    sums: Singles

    @classmethod
    def of(cls, tables: Tables) -> "Scratch":
        n_row, count = 2 * tables.conjugates[0].size, tables.energy.shape[1]
        sizes = n_row + WIDTH, 8, 2 * count, 2 * count + n_row
        return cls(*(empty_lanes(size, np.float32) for size in sizes))


class Slopes(NamedTuple):
    """What `sum_slopes` adds to. Mixtures are the plain sum, and that with the odd rows negated.

    Attributes:
        weights: As (1 + mixtures, scales, shifts).
        moved: As (scales, mixtures, channels × bins × real and imaginary parts).
        scores: As (rows, features).
    """

    weights: NDArray[np.float64]
    moved: NDArray[np.float64]
    scores: NDArray[np.float64]


@loop
def sum_odds(
    spectra: Singles, nuisances: Singles, tables: Tables, scratch: Scratch, found: Singles
) -> None:
    """Find each row's largest log odds at each scale, and its sum of odds over that largest.

    Args:
        spectra: As (rows, channels, 2·bins), real and imaginary parts in turn.
        nuisances: Each row's level and the variance of its gain, as (2, rows).
        found: Gets both, as (2, scales, rows rounded up to whole lanes).
    """
    rows, own, cells = reals(scratch.rows), reals(scratch.own), reals(scratch.cells)
    chosen, gains_vary = np.empty(WIDTH, np.int64), nuisances[1].any()
    for first in range(0, len(spectra), WIDTH):
        for lane in range(WIDTH):
            chosen[lane] = min(first + lane, len(spectra) - 1)
        take_rows(spectra, chosen, tables, rows)
        _take(nuisances, chosen, scratch.own)
        for scale in range(len(tables.energy)):
            overlaps(rows, tables, scale, cells)
            peak, total, own[2] = _total(cells, tables, scale, 1 / own[0], own[1], gains_vary)
            reals(found[0, scale, first:])[0] = peak
            reals(found[1, scale, first:])[0] = total / own[2]
            for lane in range(WIDTH if gains_vary else 0):
                found[0, scale, first + lane] += math.log(scratch.own[2 * WIDTH + lane])


@loop
def sum_slopes(
    spectra: Singles,
    nuisances: Singles,
    tables: Tables,
    features: Singles,
    shares: Singles,
    scratch: Scratch,
    slopes: Slopes,
) -> None:
    """Weigh each row at the scales where it has a share, and add what it gives to `slopes`.

    Args:
        nuisances: Each row's level, the variance of its gain and its largest log odds.
        features: Four functions of the copies, as (scales, shifts, 4).
        shares: The weight of a copy that has those odds, as (scales, rows).
    """
    rows, own, cells = reals(scratch.rows), reals(scratch.own), reals(scratch.cells)
    sums, count = reals(scratch.sums), tables.energy.shape[1]
    chosen, gains_vary = np.empty(WIDTH, np.int64), nuisances[1].any()
    is_plain = not gains_vary and (nuisances[0] == 1).all()
    for scale in range(len(tables.energy)):
        # Even rows go in even lanes, so that one sum serves both mixtures.
        queue = _by_parity(shares[scale])
        if not len(queue):
            continue
        scratch.sums[:] = 0
        for first in range(0, len(queue), WIDTH):
            for lane in range(WIDTH):
                chosen[lane] = max(queue[first + lane], 0)
            take_rows(spectra, chosen, tables, rows)
            _take(nuisances, chosen, scratch.own)
            for lane in range(WIDTH):
                is_gap = queue[first + lane] < 0
                scratch.own[3 * WIDTH + lane] = 0 if is_gap else shares[scale, chosen[lane]]
            overlaps(rows, tables, scale, cells)
            _weigh(cells, tables, scale, own, gains_vary)
            _add_weights(cells + count, features[scale], sums, own + 4)
            if not is_plain:
                _with_gains(cells, tables, scale, own[0], own[1], sums + count)
            move_back(cells + count, rows, tables, sums + 2 * count)
            for lane in range(WIDTH):
                for i in range(4):
                    slopes.scores[chosen[lane], i] += scratch.own[(4 + i) * WIDTH + lane]
        for t in range(count):
            even, odd = even_and_odd_sums(sums[t])
            slopes.weights[0, scale, t] += even + odd
            even, odd = even_and_odd_sums(sums[t if is_plain else count + t])
            slopes.weights[1, scale, t] += even + odd
            slopes.weights[2, scale, t] += even - odd
        for i in range(slopes.moved.shape[2]):
            even, odd = even_and_odd_sums(sums[2 * count + i])
            slopes.moved[scale, 0, i] += (even + odd) / 2
            slopes.moved[scale, 1, i] += (even - odd) / 2


@inner
def _by_parity(shares: Singles) -> NDArray[np.int64]:
    """Return the rows with a share, even and odd in turn, and −1 in the gaps that are left."""
    queue, longest = np.full(len(shares) + WIDTH, -1), 0
    for parity in range(2):
        place = parity
        for row in range(parity, len(shares), 2):
            if shares[row]:
                queue[place], longest, place = row, max(longest, place + 1), place + 2
    return queue[: longest + -longest % WIDTH]


@inner
def _take(nuisances: Singles, chosen: NDArray[np.int64], own: Singles) -> None:
    for i in range(len(nuisances)):
        for lane in range(WIDTH):
            own[i * WIDTH + lane] = nuisances[i, chosen[lane]]


@inner
def _fit(overlap: Any, energy: float, precision: Any, variance: Any, gains_vary: bool) -> Any:
    """The log likelihood of `Sheet.log_odds`, but for the logarithm of the damping."""
    fit = overlap - np.float32(0.5) * energy
    if gains_vary:
        pliancy, excess = variance * precision, overlap - energy
        fit += 0.5 * pliancy * excess * excess / (1 + pliancy * energy)
    return fit * precision


@inner
def _larger(a: Any, b: Any) -> Any:
    return if_above(a, b, a, b)


@inner
def _least(peak: Any, energy: float) -> Any:
    return peak + (_NEGLIGIBLE_LOG if energy > _STRONG_ENERGY else -np.inf)


@inner
def _exp(x: Any) -> Any:
    """A cubic gives the part within an octave to 8e-5, which is less than a grid's rounding."""
    octaves = _larger(x, _LEAST_LOG) * math.log2(math.e)
    whole = rint(octaves)
    part = octaves - whole
    cubic = 0.99992805 + part * (0.69326101 + part * (0.24261158 + part * 0.05517177))
    return cubic * power_of_two(whole)


@inner
def _total(
    cells: Any, tables: Tables, scale: int, precision: Any, variance: Any, gains_vary: bool
) -> tuple[Any, Any, Any]:
    """Return a bound on the log odds, and the sum and the largest of the odds over that bound."""
    energy, log_prior = scalars(tables.energy[scale]), scalars(tables.log_prior[scale])
    places, size = scalars(tables.plan.places), len(tables.plan.turns)
    peak = 0 * precision - np.inf
    for j in range(size):
        at, t = cells + 2 * places[j], 2 * j
        at[0] = a = _fit(at[0], energy[t], precision, variance, gains_vary) + log_prior[t]
        at[1] = b = _fit(at[1], energy[t + 1], precision, variance, gains_vary) + log_prior[t + 1]
        peak = _larger(_larger(a, b), peak)
    total, least = 0 * precision, _least(peak, energy[0])
    if not gains_vary:
        for t in range(0, 2 * size, 2):
            if any_above(_larger(cells[t], cells[t + 1]), least):
                total += _exp(cells[t] - peak) + _exp(cells[t + 1] - peak)
        return peak, total, 0 * precision + 1
    largest = total
    for t in range(2 * size):
        odds = cells[2 * places[t >> 1] + (t & 1)]
        if any_above(odds, least):
            weight = _exp(odds - peak) / sqrt(1 + variance * precision * energy[t])
            total, largest = total + weight, _larger(weight, largest)
    return peak, total, largest


@inner
def _weigh(cells: Any, tables: Tables, scale: int, own: Any, gains_vary: bool) -> None:
    """Put each copy's weight after the overlaps in `cells`."""
    energy, log_prior = scalars(tables.energy[scale]), scalars(tables.log_prior[scale])
    places, size = scalars(tables.plan.places), len(tables.plan.turns)
    precision, variance, peak, share = 1 / own[0], own[1], own[2], own[3]
    weights, least = cells + 2 * size, _least(0 * peak, energy[0])
    for j in range(size):
        at, t = cells + 2 * places[j], 2 * j
        a = _fit(at[0], energy[t], precision, variance, gains_vary) + (log_prior[t] - peak)
        b = _fit(at[1], energy[t + 1], precision, variance, gains_vary) + (log_prior[t + 1] - peak)
        if any_above(_larger(a, b), least):
            weights[t], weights[t + 1] = _exp(a) * share, _exp(b) * share
        else:
            weights[t] = weights[t + 1] = 0
    for t in range(2 * size if gains_vary else 0):
        weights[t] = weights[t] / sqrt(1 + variance * precision * energy[t])


@inner
def _add_weights(weights: Any, features: Singles, sums: Any, scores: Any) -> None:
    a = b = c = d = 0 * weights[0]
    values = scalars(features)
    for t in range(len(features)):
        weight = weights[t]
        sums[t] += weight
        a, b = a + weight * values[4 * t], b + weight * values[4 * t + 1]
        c, d = c + weight * values[4 * t + 2], d + weight * values[4 * t + 3]
    scores[0], scores[1], scores[2], scores[3] = a, b, c, d


@inner
def _with_gains(
    cells: Any, tables: Tables, scale: int, level: Any, variance: Any, sums: Any
) -> None:
    """Multiply the weights by the gain over the level, and sum them times its square over that."""
    energy, places = scalars(tables.energy[scale]), scalars(tables.plan.places)
    count, precision = tables.energy.shape[1], 1 / level
    weights = cells + count
    for t in range(count):
        pliancy = variance / (level + variance * energy[t])
        gain = 1 + (cells[2 * places[t >> 1] + (t & 1)] - energy[t]) * pliancy
        sums[t] += weights[t] * (gain * gain * precision + pliancy)
        weights[t] *= gain * precision
