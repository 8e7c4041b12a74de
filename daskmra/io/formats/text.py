"""Tables of numbers in CSV, TSV and other delimited text.

Listing a file reads it once, to count its rows and note where they start. The numbers themselves
are parsed by the task that needs them.
"""

import re
import warnings
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskmra.errors import DaskmraError
from daskmra.io.access import File
from daskmra.io.axes import role_of
from daskmra.io.catalog import Catalog, Entry, FileStorage, Region
from daskmra.io.formats.text_lines import Place, Row, TextFile, readable
from daskmra.io.formats.text_numbers import DecimalEvidence, is_missing, looks_numeric, parse
from daskmra.io.formats.text_table import (
    Table,
    family_of,
    filled_width,
    find_table,
    is_ordered,
    names_an_index,
    numbers_in,
)

_SAMPLED_ROWS, _SAMPLED_CELLS = 200, 2**20
_BYTES_BETWEEN_MARKS = 2**20
_SUMMARY_ROW = re.compile(r"(grand )?(totals?|sum|mean|average|median|std|sd)\b.{0,12}", re.I)


@dataclass(frozen=True)
class _Numbers(FileStorage):
    """The cells of a table that are not labels.

    Attributes:
        marks: The number and the place of a row in every megabyte.
    """

    text: TextFile
    marks: tuple[tuple[int, Place], ...]
    label_columns: tuple[int, ...]
    decimal: str

    def read(self, region: Region) -> NDArray[np.float64]:
        rows, columns = region
        values = np.full((rows.stop - rows.start, columns.stop - columns.start), np.nan)
        first, place = self.marks[bisect_right(self.marks, rows.start, key=lambda m: m[0]) - 1]
        wanted = islice(_data_rows(self.text, place), rows.start - first, rows.stop - first)
        count = 0
        for count, row in enumerate(wanted, start=1):
            cells = _without(row.cells, self.label_columns)[columns]
            try:
                if self.decimal == "," and "." in "".join(cells):
                    raise ValueError
                plain = cells if self.decimal == "." else [c.replace(",", ".") for c in cells]
                values[count - 1, : len(cells)] = list(map(float, plain))
            except ValueError:
                values[count - 1, : len(cells)] = [self._number(row, cell) for cell in cells]
        if count < len(values):
            raise DaskmraError(f"{self.file} has changed since it was opened. Open it again.")
        return values

    def _number(self, row: Row, cell: str) -> float:
        if (value := parse(cell, self.decimal)) is None:
            mark = "comma" if self.decimal == "," else "point"
            raise DaskmraError(
                f"Line {row.place.line} of {self.file} holds {readable(cell)[:40]!r} in column "
                f"{row.cells.index(cell) + 1}, which is not a number with a decimal {mark}. Mend "
                "that cell, or delete the line if it is not a recording."
            )
        return value


@dataclass
class _Scan:
    """What one pass over the rows finds."""

    columns: dict[int, list[str]]
    lines: list[int] = field(default_factory=list)
    marks: list[tuple[int, Place]] = field(default_factory=list)
    comments: list[int] = field(default_factory=list)
    width: int = 0
    widest_line: int = 0
    evidence: DecimalEvidence = field(default_factory=DecimalEvidence)


def list_arrays(file: File, allow_missing_chunks: bool) -> Catalog:
    text = TextFile.sniff(file)
    table = find_table(list(_first_rows(text)), str(file))
    header = table.header or []
    family = family_of(header) if header else None
    named = [i for i, name in enumerate(header) if names_an_index(name) and (name or i == 0)]
    others = family[1] if family else []
    scan = _scan(text, table, {0, *table.text_columns, *named, *others})
    if header and scan.width > len(header):
        raise DaskmraError(
            f"Line {scan.widest_line} of {file} has {scan.width} cells, but the header on line "
            f"{table.header_line} names {len(header)}. Mend one of them; if commas are both the "
            "delimiter and the decimal mark, export the file with semicolons."
        )

    _check_commas(text, table)

    catalog = Catalog()
    labels = {*table.text_columns, *named}
    if 0 not in labels and scan.width > 1 and _is_index(scan, table, family, file):
        labels.add(0)
    down = next((i for i in sorted(labels) if _is_clock(scan.columns[i], header[i : i + 1])), None)
    # Where samples run down the file, a column with a name of its own is one more recording.
    if down is None or (family and role_of(family[0]) == "samples"):
        labels.update(others)
    labels = {i for i in labels if i < scan.width}
    if labels == set(range(scan.width)):
        labels = set(table.text_columns)
    names = {i: _name(header, i, is_clock=i == down) for i in sorted(labels)}
    row_dim = "dim_0" if down is None else names.get(down, "dim_0")
    for i, name in names.items():
        catalog.entries[name] = _label(scan.columns[i], header[i : i + 1], row_dim)
    catalog.entries.setdefault("line", Entry.holding(scan.lines, (row_dim,)))
    column_names = _without(header[: scan.width], tuple(names))
    column_dim = _label_columns(catalog, column_names, family, row_dim)

    shape = (len(scan.lines), scan.width - len(labels))
    storage = _Numbers(file, text, tuple(scan.marks), tuple(names), _decimal(scan, text))
    attrs = {"coordinates": " ".join(catalog.entries)}
    dims = (row_dim, column_dim)
    catalog.entries[""] = Entry(shape, np.dtype(float), storage, dims, attrs, (1, shape[1]))
    catalog.default = ""
    catalog.notes = _notes(table, scan, names)
    return catalog


def _first_rows(text: TextFile) -> Iterator[Row]:
    n_rows = n_cells = 0
    for row in text.rows(text.start):
        yield row
        n_rows, n_cells = n_rows + (not row.is_comment), n_cells + len(row.cells)
        if n_rows >= _SAMPLED_ROWS or (n_cells > _SAMPLED_CELLS and n_rows > 5):
            return


def _data_rows(text: TextFile, start: Place) -> Iterator[Row]:
    return (row for row in text.rows(start) if not row.is_comment)


def _without(cells: list[str], columns: tuple[int, ...]) -> list[str]:
    cells = cells.copy()
    for column in reversed(columns):
        del cells[column : column + 1]
    return cells


def _scan(text: TextFile, table: Table, kept: set[int]) -> _Scan:
    scan = _Scan({i: [] for i in kept})
    for row in text.rows(table.first.place):
        if row.is_comment:
            scan.comments.append(row.place.line)
            continue
        if not scan.marks or row.place.byte - scan.marks[-1][1].byte >= _BYTES_BETWEEN_MARKS:
            scan.marks.append((len(scan.lines), row.place))
        scan.lines.append(row.place.line)
        if (width := filled_width(row.cells)) > scan.width:
            scan.width, scan.widest_line = width, row.place.line
        for i, column in scan.columns.items():
            column.append(row.cells[i] if i < len(row.cells) else "")
        if not scan.evidence.certain:
            scan.evidence.see(row.place.line, _without(row.cells, table.text_columns))
    for column in scan.columns.values():
        if _SUMMARY_ROW.fullmatch(last := readable(column[-1])):
            raise DaskmraError(
                f"Line {scan.lines[-1]} of {text.file} is labelled {last!r}, so it seems to sum up "
                "the others. Delete it, or label it otherwise if it is a recording."
            )
    return scan


def _check_commas(text: TextFile, table: Table) -> None:
    """Refuse numbers that their own decimal commas have split, as 0,05 into 0 and 05."""
    cells = _without(table.first.cells, table.text_columns)
    is_whole = text.delimiter == "," and all(re.fullmatch(r"\s*-?\d*\s*", cell) for cell in cells)
    is_padded = len(set(map(len, cells))) == 1
    if is_whole and not is_padded and any(re.fullmatch(r"-0|0\d+", cell) for cell in cells[1:]):
        raise DaskmraError(
            f"Line {table.first.place.line} of {text.file} seems to use commas both as the "
            "delimiter and as the decimal mark. Export the file with semicolons or decimal points."
        )


def _decimal(scan: _Scan, text: TextFile) -> str:
    if (mark := scan.evidence.mark(text.delimiter)) is None:
        line, cell = min(scan.evidence.doubtful.values())
        raise DaskmraError(
            f"Line {line} of {text.file} holds {cell!r}, which could have a decimal mark or a "
            "thousands separator, and no other cell tells which. Export the file with decimal "
            "points and no thousands separators."
        )
    return mark


def _is_index(scan: _Scan, table: Table, family: tuple[str, list[int]] | None, file: File) -> bool:
    """Say whether a numeric first column, whose name does not tell, numbers the rows."""
    if family is not None and 0 not in family[1] and family[0] != "#":
        return False
    cells = scan.columns[0]
    values = numbers_in(cells)
    are_whole = all(cell.strip().isdigit() for cell in cells)
    rest = [cell for cell in table.first.cells[1:65] if not is_missing(cell)]
    stands_out = are_whole and not any(cell.strip().lstrip("-").isdigit() for cell in rest)
    if values is None or is_ordered(values):
        return values is not None
    if stands_out and values.tolist() in ([0], [0, 1], [1, 2]):
        return len(values) > 1
    if stands_out and table.header is None and len(set(cells)) > 1 and len(cells) >= 4:
        raise DaskmraError(
            f"Column 1 of {file} holds whole numbers and the others do not, so it may be a label "
            "rather than a sample. Add a header line that names it id, or that names it as it "
            "names the other samples (s0, s1, …)."
        )
    return False


def _as_values(cells: list[str]) -> NDArray[Any]:
    """Return a column of labels as integers, numbers, dates or text."""
    text = [readable(cell) for cell in cells]
    has_leading_zero = any(re.match(r"0\d", cell) for cell in text)
    if not has_leading_zero and (numbers := numbers_in(text)) is not None:
        are_whole = all(cell.lstrip("-").isdigit() and len(cell) < 19 for cell in text)
        return np.array(list(map(int, text))) if are_whole else numbers
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if re.match(r"\d{4}-\d\d-\d\d", text[0]):
                dates = pd.to_datetime(text, format="ISO8601", utc=True)
                return dates.tz_localize(None).to_numpy()
            if re.fullmatch(r"(\d+ days )?\d+:\d\d:\d\d(\.\d+)?", text[0]):
                return pd.to_timedelta(text).to_numpy()
        except ValueError:
            pass
    return np.array(text)


def _is_clock(cells: list[str], name: list[str]) -> bool:
    """Say whether a column gives the position of each line's samples."""
    if name and name[0] and role_of(name[0]) is not None:
        return role_of(name[0]) == "samples" and len(set(cells[:64])) > 1
    values = _as_values(cells)
    if values.dtype.kind not in "fmM" or len(values) < 3:
        return False
    steps = np.diff(values) / (values[-1] - values[0]) * (len(values) - 1)
    return bool(
        np.median(np.abs(steps - 1)) < 0.3 and (values.dtype.kind != "f" or (values % 1).any())
    )


def _name(header: list[str], column: int, *, is_clock: bool) -> str:
    name = re.sub(r"\s*[(\[].*", "", header[column]) if column < len(header) else ""
    name = re.sub(r"[\s/]+", "_", name)
    if is_clock:
        return name if role_of(name) == "samples" else "time"
    is_unique = name and [other.strip() for other in header].count(header[column]) == 1
    return name if is_unique else f"column_{column + 1}"


def _label(cells: list[str], name: list[str], dim: str) -> Entry:
    units = re.search(r"[(\[]\s*(.+?)\s*[)\]]|_(s|ms|us|ns|sec)$", "".join(name))
    attrs = {"units": units[1] or units[2]} if units else {}
    return Entry.holding(_as_values(cells), (dim,), **attrs)


def _label_columns(
    catalog: Catalog, names: list[str], family: tuple[str, list[int]] | None, row_dim: str
) -> str:
    """Add what the header says about the columns of numbers, and return their dimension."""
    if not names:
        return "dim_1"
    if all(map(looks_numeric, names)):
        positions = numbers_in(names)
        if positions is not None and is_ordered(positions) and (positions % 1).any():
            dim = "x" if row_dim != "x" else "sample"
            catalog.entries[dim] = Entry.holding(positions, (dim,))
            return dim
        if positions is not None and is_ordered(positions) and np.diff(positions).min() > 1:
            catalog.entries["dim_1"] = Entry.holding(positions, ("dim_1",))
        return "dim_1"
    role = role_of(family[0]) if family else None
    dim = "dim_1"
    # Beside a column of elapsed time, s1 and s2 are more likely subjects than samples.
    is_timed = row_dim != "dim_0" and catalog.entries[row_dim].dtype.kind != "M"
    if role == "samples" or (family and family[0] == "s#" and not is_timed):
        dim = "sample" if row_dim != "sample" else "x"
    elif role == "rows":
        dim = "observation"
    catalog.entries.setdefault("column", Entry.holding(names, (dim,)))
    return dim


def _notes(table: Table, scan: _Scan, names: dict[int, str]) -> list[str]:
    notes = []
    if passed := [row.place.line for row in table.skipped] + scan.comments:
        lines = ", ".join(map(str, passed[:8])) + (", …" if len(passed) > 8 else "")
        notes.append(f"Titles and comments were passed over: line {lines}.")
    if table.header is not None:
        notes.append(f"Line {table.header_line} was read as the header.")
    if names:
        columns = ", ".join(str(i + 1) for i in names)
        notes.append(f"Column {columns} was read as labels, not as samples.")
    return notes
