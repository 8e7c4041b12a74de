"""What is done to rows before their FFT: padding, invalid values, offset and drift."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from daskmra.errors import DaskmraError, check_choice

Detrend = Literal["constant", "linear"]


@dataclass(frozen=True)
class Cleaning:
    """The options that change what a row contributes to a summary."""

    detrend: Detrend | None = None
    skip_invalid: bool = False
    zero_pad: bool = False

    def __post_init__(self) -> None:
        check_choice("detrend", self.detrend, (None, "constant", "linear"))


def clean_rows(rows: NDArray[Any], first_row: int, cleaning: Cleaning) -> NDArray[np.float64]:
    """Return the usable rows of a 2-D tile, cleaned, in double precision."""
    values = rows.astype(np.float64)
    padding = _nan_padding(values)
    recorded = ~padding if cleaning.zero_pad else np.ones_like(padding)
    values[~recorded] = 0
    valid = np.isfinite(values).all(axis=1) & recorded.any(axis=1)
    if not cleaning.skip_invalid and not valid.all():
        row = int(np.argmin(valid))
        raise DaskmraError(_describe_invalid(rows[row], padding[row], first_row + row))
    values, recorded = values[valid], recorded[valid]
    if cleaning.detrend is not None:
        _remove_trend(values, recorded, cleaning.detrend)
    return values


def _nan_padding(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark the runs of NaN that reach either end of a row."""
    missing = np.isnan(values)
    leading = np.logical_and.accumulate(missing, axis=1)
    return leading | np.logical_and.accumulate(missing[:, ::-1], axis=1)[:, ::-1]


def _describe_invalid(row: NDArray[Any], padding: NDArray[np.bool_], index: int) -> str:
    skip = "skip_invalid=True (--skip-invalid) to leave such rows out and count them"
    if padding.all():
        return f"Row {index} is all NaN. Mend the data, or pass {skip}."
    damaged = ~np.isfinite(row) & ~padding
    if damaged.any():
        sample = int(np.argmax(damaged))
        value = "NaN" if np.isnan(row[sample]) else "infinity"
        return f"Row {index} holds {value} at sample {sample}. Mend the data, or pass {skip}."
    return (
        f"Row {index} is padded with NaN ({padding.sum()} of {row.size} samples), as records of "
        f"different lengths are. Pass zero_pad=True (--zero-pad) to pad with zeros, or {skip}."
    )


def _remove_trend(values: NDArray[np.float64], recorded: NDArray[np.bool_], kind: Detrend) -> None:
    """Subtract, in place, the least-squares constant or line of each row's recorded part."""
    lengths = recorded.sum(axis=1, keepdims=True)
    values -= recorded * (values.sum(axis=1, keepdims=True) / lengths)
    if kind == "linear":
        position = recorded * np.arange(values.shape[1], dtype=float)
        ramp = recorded * (position - position.sum(axis=1, keepdims=True) / lengths)
        slope = np.vecdot(values, ramp) / np.maximum(np.vecdot(ramp, ramp), 0.5)
        values -= slope[:, None] * ramp
