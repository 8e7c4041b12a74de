"""Which columns of a table are labels, what they hold, and which way the samples run."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskmra.errors import DaskmraError
from daskmra.sources.axes import role_of
from daskmra.sources.catalog import Entry
from daskmra.sources.tables.layout import Table, family_of, is_ordered, numbers_in
from daskmra.sources.tables.lines import readable
from daskmra.sources.tables.numbers import is_missing, looks_numeric

_INDEX_NAME = re.compile(r"unnamed: 0|index|idx|id|no\.?|nr\.?|#|label|class|name|date|.*[_ ]id")
_UNITS = re.compile(r"[(\[]\s*(.+?)\s*[)\]]|_(s|ms|us|ns|sec)$")


class Columns:
    """Sorts a table's columns into labels and numbers.

    Attributes:
        suspects: The columns that may be labels, whose cells `settle` needs.
        labels: After `settle`, the name of each column that is a label.
        entries: After `settle`, the labels as arrays.
        dims: After `settle`, the names of the axis down the file and of the axis across it.
    """

    def __init__(self, table: Table, file: str) -> None:
        self._table, self._file = table, file
        self._header = table.header or []
        self._stem, self._misfits = (self._header and family_of(self._header)) or ("", [])
        self._named = [i for i, name in enumerate(self._header) if _names_an_index(name, i)]
        self.suspects = {0, *table.text_columns, *self._named, *self._misfits}
        self.labels: dict[int, str] = {}
        self.entries: dict[str, Entry] = {}
        self.dims = ("dim_0", "dim_1")

    def settle(self, cells: Mapping[int, list[str]], lines: list[int], width: int) -> None:
        values = {i: _as_values(column) for i, column in cells.items() if i < width}
        labels = {i for i in self._table.text_columns if i < width}
        # Past the first column, a name alone does not make a label of what looks like a recording.
        labels |= {i for i in self._named if i in values and (i == 0 or not _is_noisy(values[i]))}
        if 0 not in labels and self._is_index(cells[0], values[0]):
            labels.add(0)
        if len(labels) == width:
            labels = (labels & {0, *self._table.text_columns}) if width > 1 else set()
        clock = next((i for i in sorted(labels) if self._is_clock(i, values[i], labels)), None)
        # Where samples run down the file, a column with a name of its own is one more recording.
        if clock is None or role_of(self._stem) == "samples":
            labels.update(i for i in self._misfits if i < width)

        down = "dim_0"
        if clock is not None:
            down = self._name(clock) if role_of(self._name(clock)) == "samples" else "time"
            self._check_clock(cells[clock], values[clock], lines)
        for i in sorted(labels):
            name = self._name(i)
            if i == clock:
                name = down if values[i].dtype.kind != "U" else f"column_{i + 1}"
            units = _UNITS.search(self._heading(i))
            attrs = (
                {"units": units[1] or units[2]} if units and values[i].dtype.kind in "if" else {}
            )
            self.labels[i], self.entries[name] = name, Entry.holding(values[i], (down,), **attrs)
        self.entries.setdefault("line", Entry.holding(lines, (down,)))
        is_timed = clock is not None and values[clock].dtype.kind in "ifm"
        names = [name for i, name in enumerate(self._header[:width]) if i not in labels]
        self.dims = (down, self._across(names, down, is_timed))

    def _heading(self, column: int) -> str:
        return self._header[column] if column < len(self._header) else ""

    def _name(self, column: int) -> str:
        name = re.sub(r"[\s/]+", "_", re.sub(r"\s*[(\[].*", "", self._heading(column)))
        is_unique = name and self._header.count(self._heading(column)) == 1
        return name if is_unique else f"column_{column + 1}"

    def _is_index(self, cells: list[str], values: NDArray[Any]) -> bool:
        """Say whether a numeric first column, whose name does not tell, numbers the rows."""
        if self._stem not in ("", "#") and 0 not in self._misfits:
            return False
        if is_ordered(numbers_in(cells)):
            return True
        rest = [cell for cell in self._table.first.cells[1:65] if not is_missing(cell)]
        are_whole = all(cell.strip().isdigit() for cell in cells)
        if not are_whole or not rest or any(cell.strip().lstrip("-").isdigit() for cell in rest):
            return False
        if self._table.header is None and len(set(cells)) > 1 and len(cells) >= 4:
            raise DaskmraError(
                f"Column 1 of {self._file} holds whole numbers and the others do not, so it may be "
                "a label rather than a sample. Add a header line that names it id, or that names "
                "it as it names the other samples (s0, s1, …)."
            )
        return values.tolist() in ([0, 1], [1, 2])

    def _is_clock(self, column: int, values: NDArray[Any], labels: set[int]) -> bool:
        """Say whether a column gives the position of each line's samples."""
        if (role := role_of(self._heading(column))) is not None:
            return role == "samples" and bool((values != values[0]).any())
        is_counter = values.dtype.kind == "f" and not (values % 1).any()
        if len(labels) > 1 or values.dtype.kind not in "fmM" or len(values) < 3 or is_counter:
            return False
        with np.errstate(all="ignore"):
            steps = np.diff(values) / (values[-1] - values[0]) * (len(values) - 1)
        return bool(np.median(np.abs(steps - 1)) < 0.3)

    def _check_clock(self, cells: list[str], values: NDArray[Any], lines: list[int]) -> None:
        if values.dtype.kind == "U" and 2 * sum(map(looks_numeric, cells)) > len(cells):
            for line, cell in zip(lines, cells, strict=True):
                if not looks_numeric(cell):
                    raise DaskmraError(
                        f"Line {line} of {self._file} holds {readable(cell)[:40]!r} in the column "
                        "of times. Mend that cell, or delete the line if it holds no samples."
                    )

    def _across(self, names: list[str], down: str, is_timed: bool) -> str:
        """Add what the header says about the columns of numbers, and return their dimension."""
        dim, samples = "dim_1", "x" if down == "sample" else "sample"
        if all(map(looks_numeric, names)):
            positions = numbers_in(names)
            if (
                positions is not None
                and is_ordered(positions)
                and np.abs(np.diff(positions)).min() != 1
            ):
                dim = samples if (positions % 1).any() else dim
                self.entries[dim] = Entry.holding(positions, (dim,))
            return dim
        # Beside a column of elapsed time, s1 and s2 are more likely subjects than samples.
        if role_of(self._stem) == "samples" or (self._stem == "s#" and not is_timed):
            dim = samples
        elif role_of(self._stem) == "rows":
            dim = "observation"
        self.entries.setdefault("column", Entry.holding(names, (dim,)))
        return dim


def _names_an_index(name: str, column: int) -> bool:
    """Say whether a column's name, such as "trial" or "Time (s)", is that of a label."""
    if _INDEX_NAME.fullmatch(name.lower()) or (column == 0 and not name):
        return True
    return role_of(name) is not None and not re.search(r"\d", name)


def _is_noisy(values: NDArray[Any]) -> bool:
    return values.dtype.kind == "f" and not is_ordered(values)


def _as_values(cells: list[str]) -> NDArray[Any]:
    """Return a column of labels as integers, numbers, times or text."""
    text = [readable(cell) for cell in cells]
    has_leading_zero = any(cell[:1] == "0" and cell[1:2].isdigit() for cell in text)
    if not has_leading_zero and (numbers := numbers_in(text)) is not None:
        are_whole = all(cell.lstrip("-").isdecimal() and len(cell) < 19 for cell in text)
        return np.array(list(map(int, text))) if are_whole else numbers
    with warnings.catch_warnings(), suppress(ValueError, OverflowError):
        warnings.simplefilter("ignore")
        if re.fullmatch(r"(\d+ days )?\d+:\d\d:\d\d(\.\d+)?", text[0]):
            return pd.to_timedelta(text).to_numpy()
        # Only dates that begin with the year, since 01/02/2024 could be either of two days.
        if re.match(r"\d{4}[-/]\d\d[-/]\d\d", text[0]):
            return pd.to_datetime(text, format="ISO8601", utc=True).tz_localize(None).to_numpy()
    return np.array(text)
