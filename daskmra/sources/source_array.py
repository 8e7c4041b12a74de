"""An array as its source has it, before its axes are given roles, and the options that do so."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskmra.errors import DaskmraError, check_number
from daskmra.rows import RowReader
from daskmra.sources.axes import MAX_SAMPLES, Arrangement, Pool
from daskmra.sources.decoding import Decoding

# A coordinate longer than any sample axis stays on disk.
MOST_LABELS = MAX_SAMPLES
TRUTHS = ("true_power", "true_signal")
_RATE_NAMES = frozenset(
    {"fs", "sfreq", "srate", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency"}
)


@dataclass(frozen=True)
class OpenOptions:
    """The options of `open_observations`, and what its callers need besides.

    Attributes:
        row_labels: Attach the coordinates along the rows, which a summary does not need.
        name_by_content: Hash an array in memory, so that a checkpoint can recognise it.
        names_are_hints: Ignore a name that the source lacks, since it was meant for another.
        likely_samples: The length of the sample axis, to go by where the labels do not tell.
    """

    variable: str | None = None
    dim: str | int | None = None
    dx: float | None = None
    allow_missing_chunks: bool = False
    storage_options: dict[str, Any] | None = field(default=None, repr=False)
    sample_rate: float | None = None
    row_dim: str | int | None = None
    pool: Pool = False
    row_labels: bool = False
    name_by_content: bool = False
    names_are_hints: bool = False
    likely_samples: int | None = None

    def __post_init__(self) -> None:
        if self.dx is not None and self.sample_rate is not None:
            raise DaskmraError("Both dx and sample_rate set the spacing. Give only one of them.")
        for name in ("dx", "sample_rate"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_number(name, value, positive=True))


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


class NotObservationsError(DaskmraError):
    """The source is a summary or an estimate."""


def refuse_results(attrs: Mapping[str, Any], source: str) -> None:
    if kind := attrs.get("daskmra_kind"):
        raise NotObservationsError(
            f"{source} is a daskmra {kind}, not observations. Give the recordings themselves; "
            "unbias takes a summary, and load reads either."
        )


def choose_array(
    shapes: Mapping[str, tuple[int, ...]],
    data: Collection[str],
    options: OpenOptions,
    source: str,
    least_ndim: int,
) -> str:
    """Return the name of the array to read.

    Args:
        shapes: Of every array in the source, by its path.
        data: The numeric arrays that are not coordinates.
        least_ndim: 1 if the source is one of many, and so may hold a single record.
    """

    def listed(names: Collection[str]) -> str:
        items = [f"{name or 'an array'!r} of shape {shapes[name]}" for name in list(names)[:20]]
        return ", ".join(items) + (f" and {len(names) - 20} more" if len(names) > 20 else "")

    within = list(shapes)
    if options.variable is not None:
        wanted = str(options.variable).strip("/")
        named = [name for name in shapes if f"/{name}".endswith(f"/{wanted}")]
        if wanted in shapes or len(named) == 1:
            return wanted if wanted in shapes else named[0]
        within = named or [name for name in shapes if f"/{wanted}/" in f"/{name}"]
        if not within and not options.names_are_hints:
            raise DaskmraError(
                f"{source} has no array {options.variable!r}. It holds "
                f"{listed(shapes) or 'none'}. Name one with variable (--variable), or give none."
            )
    usable = [name for name in within or shapes if name in data]
    candidates = [name for name in usable if len(shapes[name]) >= 2]
    if not candidates and (least_ndim == 1 or len(usable) == 1):
        candidates = [name for name in usable if len(shapes[name]) == 1]
    if len(candidates) == 1 or len(shapes) == 1:
        return (candidates or list(shapes))[0]
    if candidates:
        raise DaskmraError(
            f"{source} holds several arrays that could be the observations: {listed(candidates)}. "
            "Name one with variable (--variable)."
        )
    raise DaskmraError(
        f"{source} holds no numeric array with a row for each observation"
        + (f", only {listed(shapes)}" if shapes else "")
        + ". Store the recordings as a 2-D array."
    )
