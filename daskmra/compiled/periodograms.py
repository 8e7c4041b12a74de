"""Rows' periodograms, summed over rows and over bands. The twin is in `reduction.sums`."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from daskmra.compiled.cache import inner, loop
from daskmra.compiled.fft import Plan, plan_for, real_bin, transform
from daskmra.compiled.gather import gather
from daskmra.compiled.lanes import (
    WIDTH,
    complexes,
    empty_lanes,
    even_and_odd_sums,
    if_above,
    imag,
    in_double,
    real,
    reals,
    scalars,
)


class Fourier(NamedTuple):
    """How to transform rows of one length.

    A length that is odd or has a large factor goes by Bluestein's convolution with a chirp.

    Attributes:
        chirp: Multiplies the samples. Empty if they are transformed as they are.
        response: Multiplies the bins of that product.
    """

    plan: Plan
    chirp: NDArray[np.complexfloating]
    response: NDArray[np.complexfloating]


class Limits(NamedTuple):
    """Which rows are summed. The edges of `groups` count bands, and those of `bands` count bins.

    Attributes:
        highest: The power in each group stays below this.
        least_variation: That in all groups but the first exceeds this.
        least_power: That in all groups exceeds this.
    """

    bands: NDArray[np.int64]
    groups: NDArray[np.int64]
    highest: NDArray[np.float64]
    least_variation: float
    least_power: float


class Scratch(NamedTuple):
    samples: NDArray[np.floating]
    power: NDArray[np.float64]
    total: NDArray[np.float64]
    sums: NDArray[np.float64]

    @classmethod
    def of(cls, n_samples: int, fourier: Fourier, n_sums: int) -> "Scratch":
        n_values = 4 * len(fourier.response) or n_samples
        doubles = (empty_lanes(n, float) for n in (n_samples // 2 + 1,) * 2 + (n_sums,))
        return cls(empty_lanes(n_values, fourier.chirp.real.dtype), *doubles)


@lru_cache(maxsize=8)
def fourier_for(n_samples: int, dtype: Any) -> Fourier:
    kind = np.result_type(dtype, 1j)
    if n_samples % 2 == 0 and (plan := plan_for(n_samples // 2, dtype)):
        return Fourier(plan, np.empty(0, kind), np.empty(0, kind))
    size = scipy.fft.next_fast_len(n_samples + n_samples // 2, real=True)
    lags = np.arange(1 - n_samples, n_samples // 2 + 1)
    chirp = np.zeros(size, complex)
    chirp[lags] = np.exp(1j * np.pi * (lags**2 % (2 * n_samples)) / n_samples)
    plan = plan_for(size, dtype)
    assert plan is not None
    of_samples, response = chirp[-np.arange(n_samples)].conj(), scipy.fft.fft(chirp) / size
    return Fourier(plan, of_samples.astype(kind), response.astype(kind))


@loop
def sum_periodograms(
    rows: NDArray[Any],
    offsets: NDArray[np.int64],
    n_trends: int,
    fourier: Fourier,
    limits: Limits,
    scratch: Scratch,
    table: NDArray[np.float64],
    total: NDArray[np.float64],
) -> None:
    """Add the periodograms of the rows that are within the limits to `total`.

    Args:
        offsets: In bytes, of the rows to take.
        table: Gets each row's sums over bands and groups, and then 1 if it was added.
    """
    n, n_sums = rows.shape[1], table.shape[1]
    samples, power, totals = reals(scratch.samples), reals(scratch.power), reals(scratch.total)
    scratch.total[:] = 0
    places = np.empty(WIDTH, np.int64)
    for first in range(0, len(offsets), WIDTH):
        n_rows = min(WIDTH, len(offsets) - first)
        for lane in range(WIDTH):
            places[lane] = offsets[first + min(lane, n_rows - 1)]
        gather(scalars(rows), places, n, samples)
        if n_trends:
            _detrend(samples, n, n_trends)
        if len(fourier.chirp):
            _power_by_chirp(samples, n, fourier, power)
        else:
            _power(samples, fourier.plan, power)
        _sum_and_judge(power, limits, reals(scratch.sums))
        for lane in range(n_rows, WIDTH):
            scratch.sums[(n_sums - 1) * WIDTH + lane] = 0
        is_added, sums, lines = (
            reals(scratch.sums)[n_sums - 1],
            scalars(scratch.sums),
            scalars(table),
        )
        for k in range(len(total)):
            totals[k] += if_above(is_added, 0, power[k], 0)
        for lane in range(n_rows):
            for i in range(n_sums):
                lines[(first + lane) * n_sums + i] = sums[i * WIDTH + lane]
    for k in range(len(total)):
        even, odd = even_and_odd_sums(totals[k])
        total[k] += even + odd


@inner
def _detrend(samples: Any, n: int, n_trends: int) -> None:
    """In double precision, so that a large offset or drift costs the rest no accuracy."""
    total = moment = 0 * in_double(samples[0])
    position = first = total - (n - 1) / 2
    for i in range(n):
        value = in_double(samples[i])
        total, moment, position = total + value, moment + position * value, position + 1
    mean, slope = total / n, moment * ((n_trends - 1) * 12 / (n * (n * n - 1.0)))
    for i in range(n):
        samples[i] = samples[i] - mean - slope * first
        first += 1


@inner
def _square(z: Any) -> Any:
    wide = in_double(z)
    return real(wide) * real(wide) + imag(wide) * imag(wide)


@inner
def _power(samples: Any, plan: Plan, power: Any) -> None:
    z, size = complexes(samples), len(plan.turns)
    places, untangling = scalars(plan.places), scalars(plan.untangling)
    transform(z, plan)
    for k in range(size + 1):
        power[k] = _square(real_bin(z, k, size, places, untangling))


@inner
def _power_by_chirp(samples: Any, n: int, fourier: Fourier, power: Any) -> None:
    size, places = len(fourier.response), scalars(fourier.plan.places)
    chirp, response = scalars(fourier.chirp), scalars(fourier.response)
    bins = complexes(samples)
    chirped = bins + size
    for i in range(n):
        chirped[i] = samples[i] * chirp[i]
    for i in range(n, size):
        chirped[i] = 0
    transform(chirped, fourier.plan)
    for k in range(size):
        bins[k] = chirped[places[k]] * response[k]
    # Twice transformed, the values come out reversed.
    transform(bins, fourier.plan)
    for k in range(n // 2 + 1):
        power[k] = _square(bins[places[size - k]])


@inner
def _sum_runs(values: Any, edges: NDArray[np.int64], sums: Any) -> None:
    for i in range(len(edges) - 1):
        total = values[edges[i]]
        for k in range(edges[i] + 1, edges[i + 1]):
            total += values[k]
        sums[i] = total


@inner
def _sum_and_judge(power: Any, limits: Limits, sums: Any) -> None:
    groups, n_groups = sums + (len(limits.bands) - 1), len(limits.highest)
    _sum_runs(power, limits.bands, sums)
    _sum_runs(sums, limits.groups, groups)
    is_added, variation = if_above(limits.highest[0], groups[0], 1, 0), 0 * groups[0]
    for i in range(1, n_groups):
        is_added = if_above(limits.highest[i], groups[i], is_added, 0)
        variation += groups[i]
    is_added = if_above(variation, limits.least_variation, is_added, 0)
    groups[n_groups] = if_above(variation + groups[0], limits.least_power, is_added, 0)
