"""Tables of numbers in CSV, TSV and other delimited text.

Listing a file reads it once, to count its rows and note where they start. The numbers themselves
are parsed by the task that needs them.
"""

import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from daskmra.errors import DaskmraError
from daskmra.rows import Region
from daskmra.sources.catalog import Catalog, Entry, FileStorage
from daskmra.sources.file import File
from daskmra.sources.options import OpenOptions
from daskmra.sources.tables.columns import Columns
from daskmra.sources.tables.layout import Table, filled_width, find_table
from daskmra.sources.tables.lines import Place, Row, TextFile, readable
from daskmra.sources.tables.numbers import DecimalEvidence, parse

_SAMPLED_ROWS, _SAMPLED_CELLS = 200, 2**20
_BYTES_BETWEEN_MARKS = 2**20
_COLUMNS_OF_A_RESULT = {"n_observations", "n_skipped", "eta", "noise_std"}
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


def list_arrays(file: File, options: OpenOptions) -> Catalog:
    text = TextFile.sniff(file)
    table = find_table(list(_first_rows(text)), str(file))
    if set(table.header or ()) >= _COLUMNS_OF_A_RESULT:
        raise DaskmraError(
            f"{file} is a result that daskmra exported, not observations. Give the recordings."
        )
    columns = Columns(table, str(file))
    scan = _scan(text, table, columns.suspects)
    if table.header and scan.width > len(table.header):
        raise DaskmraError(
            f"Line {scan.widest_line} of {file} has {scan.width} cells, but the header on line "
            f"{table.header_line} names {len(table.header)}. Mend one of them; if commas are both "
            "the delimiter and the decimal mark, export the file with semicolons."
        )
    _check_commas(text, table)
    columns.settle(scan.columns, scan.lines, scan.width)

    shape = (len(scan.lines), scan.width - len(columns.labels))
    storage = _Numbers(file, text, tuple(scan.marks), tuple(columns.labels), _decimal(scan, text))
    attrs = {"coordinates": " ".join(columns.entries)}
    numbers = Entry(shape, np.dtype(float), storage, columns.dims, attrs, (1, shape[1]))
    notes = _notes(table, scan, columns.labels)
    return Catalog(columns.entries | {"": numbers}, default="", notes=notes)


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


def _notes(table: Table, scan: _Scan, names: dict[int, str]) -> list[str]:
    notes = []
    if passed := [row.place.line for row in table.skipped] + scan.comments:
        lines = ", ".join(map(str, passed[:8])) + (", …" if len(passed) > 8 else "")
        notes.append(f"Titles and comments were passed over: line {lines}.")
    if table.header is not None:
        notes.append(f"Line {table.header_line} was read as the header.")
    if names:
        columns = ", ".join(str(i + 1) for i in names)
        subject = f"Columns {columns} were" if len(names) > 1 else f"Column {columns} was"
        notes.append(f"{subject} read as labels, not as samples.")
    return notes
