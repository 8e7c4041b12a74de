"""An array as its source has it, before its axes are given roles."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskmra.rows import RowReader
from daskmra.sources.axes import MAX_SAMPLES, Arrangement
from daskmra.sources.decoding import Decoding

# A coordinate longer than any sample axis stays on disk.
MOST_LABELS = MAX_SAMPLES
TRUTHS = ("true_power", "true_signal")
_RATE_NAMES = frozenset(
    {"fs", "sfreq", "srate", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency"}
)


@dataclass(frozen=True)
class Label:
    """A coordinate that is read only if it is wanted."""

    dims: tuple[str, ...]
    is_text: bool
    read: Callable[[], xr.Variable]


@dataclass(frozen=True)
class SourceArray:
    """The array that a source holds.

    Attributes:
        source: Where it came from, free of credentials.
        sizes: Of its axes, which are dim_0, dim_1, … where the source does not name them.
        attrs: Its own attributes.
        outer_attrs: Those of the file or Dataset around it.
        rate: A sample rate stored with it, and the name it is stored under.
        arrange: Returns its lazy values, decoded, as (rows, *further, samples).
        truth: Those of TRUTHS that are stored with it, perhaps lazy.
    """

    source: str
    name: str | None
    sizes: dict[str, int]
    dtype: np.dtype[Any]
    attrs: dict[str, Any]
    outer_attrs: dict[str, Any]
    labels: dict[str, Label]
    rate: tuple[str, float] | None
    arrange: Callable[[Arrangement, Decoding], RowReader | da.Array]
    notes: tuple[str, ...] = ()
    truth: dict[str, Any] = field(default_factory=dict)


def is_rate_name(name: object) -> bool:
    return str(name).lower().replace("_", "").replace(" ", "").removesuffix("hz") in _RATE_NAMES


def rate_among(values: Mapping[Any, Any]) -> tuple[str, float] | None:
    """Return the first positive number that has the name of a sample rate."""
    for name, value in values.items():
        if is_rate_name(name):
            number = np.ravel(value)
            if number.size == 1 and number.dtype.kind in "iuf" and 0 < number[0] < np.inf:
                return str(name), float(number[0])
    return None
