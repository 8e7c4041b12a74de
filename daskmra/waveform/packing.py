"""A recovery's records as JSON and plain arrays, which open without running any code.

The names of these classes and of their fields are stored, so renaming one changes the format.
"""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskmra.dilations import Dilations
from daskmra.waveform.answer import Recovery
from daskmra.waveform.ascent import Climb
from daskmra.waveform.draws import Draws
from daskmra.waveform.grid import Grid
from daskmra.waveform.guide import Guide
from daskmra.waveform.levels import Levels
from daskmra.waveform.likelihood import Evidence, Tally
from daskmra.waveform.model import Model, Template
from daskmra.waveform.noise import Noise
from daskmra.waveform.scale_law import ScaleTable
from daskmra.waveform.shift_law import ShiftLaw
from daskmra.waveform.window import Window

_RECORDS = {
    kind.__name__: kind
    for kind in (
        *(Recovery, Climb, Evidence, Tally, Draws, Model, Template, Window, Noise, Levels),
        *(Guide, Grid, ShiftLaw, ScaleTable, Dilations),
    )
}


def packed(value: Any) -> tuple[Any, list[NDArray[Any]]]:
    """Return a tree that JSON can hold, and the arrays that it refers to by number."""
    arrays: list[NDArray[Any]] = []

    def pack(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            arrays.append(np.array(item, order="C"))
            return {"array": len(arrays) - 1}
        if is_dataclass(item):
            parts = {field.name: pack(getattr(item, field.name)) for field in fields(item)}
            return {"record": type(item).__name__, "fields": parts}
        return [pack(part) for part in item] if isinstance(item, tuple | list) else item

    return pack(value), arrays


def unpacked(tree: Any, arrays: list[NDArray[Any]]) -> Any:
    """Lists come back as tuples."""
    if isinstance(tree, list):
        return tuple(unpacked(part, arrays) for part in tree)
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[tree["array"]].copy()[()]
    parts = {name: unpacked(part, arrays) for name, part in tree["fields"].items()}
    return _RECORDS[tree["record"]](**parts)
