"""From stored values to the numbers they stand for, by the CF conventions."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskmra.errors import DaskmraError

# These describe the stored values, so they must not outlive decoding.
PACKING_ATTRS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


@dataclass(frozen=True)
class Decoding:
    """Unpacks values, marks missing ones with NaN, and gives a native type that FFTs take."""

    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    unsigned: bool = False

    @classmethod
    def of(cls, attrs: dict[str, Any], source: str) -> "Decoding":
        def numbers(name: str, *default: float) -> list[Any]:
            try:
                values = np.ravel(attrs.get(name, default)).tolist()
                return [v if isinstance(v, int) else float(v) for v in values if v is not None]
            except (TypeError, ValueError):
                raise DaskmraError(
                    f"The attribute {name} of {source} is {attrs[name]!r}. Make it a number."
                ) from None

        missing = {*numbers("_FillValue"), *numbers("missing_value")}
        return cls(
            scale=float([*numbers("scale_factor"), 1][0]),
            offset=float([*numbers("add_offset"), 0][0]),
            missing=tuple(sorted(value for value in missing if not math.isnan(value))),
            unsigned=str(attrs.get("_Unsigned")).lower() == "true",
        )

    @property
    def identity(self) -> str:
        """Checkpoints hold a hash of this text, so it is part of their format."""
        return (
            f"Decoding(scale={self.scale!r}, offset={self.offset!r}, missing={self.missing!r}, "
            f"unsigned={self.unsigned!r})"
        )

    @property
    def is_packed(self) -> bool:
        return self.scale != 1 or self.offset != 0

    def dtype(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        if self.is_packed or (self.missing and stored.kind != "f"):
            return np.dtype(np.float64)
        if stored.kind == "f":
            return np.dtype(np.float32 if stored.itemsize <= 4 else np.float64)
        kind = "u" if self.unsigned or stored.kind == "b" else stored.kind
        return np.dtype(f"{kind}{stored.itemsize}")

    def __call__(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Return the decoded values: `stored` itself where there is nothing to do."""
        values = stored
        if self.unsigned and stored.dtype.kind == "i":
            values = stored.astype(f"u{stored.dtype.itemsize}")
        values = values.astype(self.dtype(stored.dtype), copy=self.is_packed)
        if self.is_packed:
            values *= self.scale
            values += self.offset
        for marker in self.missing:
            with np.errstate(over="ignore"):
                is_missing = stored == marker
            if is_missing.any():
                values = np.where(is_missing, np.nan, values)
        return values
