"""The eight test signals of Hirn & Little, section V."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskmra.errors import DaskmraError, check_choice
from daskmra.simulation.signals import Function, Grid, Signal, SpatialSignal, SpectralSignal


def _gabor(x: NDArray[Any], carrier: float) -> NDArray[Any]:
    # The cap keeps the far tails out of the slow subnormal range.
    return np.exp(-np.minimum(5 * x * x, 60)) * np.cos(carrier * x)


def _chirp(x: NDArray[Any]) -> NDArray[Any]:
    return np.exp(-0.04 * x * x) * np.cos((30 + 1.5 * x) * x) * (np.abs(x) <= 8)


def _sinc_pair(omega: NDArray[Any]) -> NDArray[Any]:
    return np.sinc(0.2 * (omega - 32)) + np.sinc(0.2 * (omega + 32))


def _box(omega: NDArray[Any]) -> NDArray[Any]:
    return ((omega >= 32) & (omega <= 38)).astype(omega.dtype)


def _root_zigzag(omega: NDArray[Any]) -> NDArray[Any]:
    """The root of three unit triangles, centred on ω = 30, 40 and 50."""
    position = 0.2 * (omega - 40)
    nearest_peak = np.clip(2 * np.rint(position / 2), -2, 2)
    return np.sqrt(np.maximum(1 - np.abs(position - nearest_peak), 0))


_IN_SPACE: dict[str, Function] = {
    "f1": partial(_gabor, carrier=8),
    "f2": partial(_gabor, carrier=16),
    "f3": partial(_gabor, carrier=32),
    "f5": _chirp,
    "f8": np.zeros_like,
}
_IN_FREQUENCY: dict[str, Function] = {"f4": _sinc_pair, "f6": _box, "f7": _root_zigzag}
NAMES = sorted(_IN_SPACE | _IN_FREQUENCY)


@dataclass(frozen=True)
class _Scaled:
    function: Function
    constant: float

    def __call__(self, argument: NDArray[Any]) -> NDArray[Any]:
        return self.constant * self.function(argument)


def paper_signal(name: str, grid: Grid) -> Signal:
    """Return the named signal, scaled to a mean square of 1 on `grid` (f8 is zero)."""
    check_choice("signal", name, NAMES)

    def scaled(constant: float) -> Signal:
        if name in _IN_SPACE:
            return SpatialSignal(_Scaled(_IN_SPACE[name], constant), single_precision_safe=True)
        return SpectralSignal(_Scaled(_IN_FREQUENCY[name], constant))

    if name == "f8":
        return scaled(0.0)
    mean_square = float(np.mean(scaled(1.0).samples(grid) ** 2))
    if mean_square == 0:
        raise DaskmraError(
            f"{name} has no power on a grid with dx={grid.dx:g}. Use a finer one, such as 1/32."
        )
    return scaled(mean_square**-0.5)
