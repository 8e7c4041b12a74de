"""Where the table in a text file starts, and which of its columns are labels."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from daskmra.errors import DaskmraError
from daskmra.sources.tables.lines import Row, readable
from daskmra.sources.tables.numbers import is_missing, looks_numeric, parse

# Fewer values than this may rise or fall steadily by chance.
_LEAST_TO_BE_ORDERED = 12


@dataclass(frozen=True)
class Table:
    """The layout that the first rows of a file show.

    Attributes:
        first: The first row of data.
        header: The name of each column, or None.
        text_columns: The columns that hold no numbers.
        skipped: The title lines above the header.
    """

    first: Row
    header: list[str] | None
    header_line: int
    text_columns: tuple[int, ...]
    skipped: list[Row]


def filled_width(cells: list[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def find_table(rows: list[Row], file: str) -> Table:
    """Find the table among the first rows of a file."""
    plain = [row for row in rows if not row.is_comment]
    numeric = [row for row in plain if any(map(looks_numeric, row.cells[:64]))]
    if not numeric:
        raise DaskmraError(
            f"{file} holds no table of numbers. Give one observation a line, with its samples "
            "separated by commas, semicolons, tabs or spaces."
        )
    body = numeric[len(numeric) // 2 :]
    width = int(np.median([filled_width(row.cells) for row in body]))
    text_columns = _text_columns(body)

    def values(row: Row) -> list[str]:
        cells = (cell for i, cell in enumerate(row.cells) if i not in text_columns)
        return [cell for cell in cells if not is_missing(cell)]

    def is_wide(row: Row) -> bool:
        return 2 * sum(bool(cell.strip()) for cell in row.cells) > width - (width > 2)

    def numeric_share(row: Row) -> float:
        cells = values(row)[:256]
        return sum(map(looks_numeric, cells)) / len(cells) if cells else 1.0

    def is_data(row: Row) -> bool:
        # One stray word does not make a row a header: it is then refused, rather than lost.
        return is_wide(row) and numeric_share(row) > 0.5 and bool(values(row))

    def is_short_record(row: Row) -> bool:
        is_nan = any(cell.strip().lower() == "nan" for cell in row.cells)
        return numeric_share(row) == 1 and (bool(values(row)) or is_nan)

    start = plain.index(next(filter(is_data, plain), numeric[0]))
    while start and is_short_record(plain[start - 1]):
        start -= 1
    preamble = rows[: rows.index(plain[start])]
    wide = [row for row in preamble if is_wide(row) and not row.is_comment]
    header = next((row for row in wide if filled_width(row.cells) >= width - 1), None)
    if header is None and preamble:
        # numpy.savetxt writes its header as a comment; and one that is too short is still a header.
        last = preamble[-1]
        if filled_width(last.cells) == width > 1 or (not last.is_comment and family_of(last.cells)):
            header = last
    if (
        header is None
        and len(plain) > start + 1
        and _is_numeric_header(plain[start:], text_columns)
    ):
        header, start = plain[start], start + 1
    names = None
    if header is not None:
        names = [readable(cell) for cell in header.cells[: filled_width(header.cells)]]
        # R names every column but the first, which holds its row names.
        if len(names) == width - 1 and all(filled_width(row.cells) == width for row in body):
            names = ["", *names]
    skipped = [row for row in preamble if row is not header and not row.is_comment]
    line = 0 if header is None else header.place.line
    return Table(plain[start], names, line, text_columns, skipped)


def _text_columns(body: list[Row]) -> tuple[int, ...]:
    votes: Counter[int] = Counter()
    for row in body[:: max(1, len(body) // 7)]:
        for i, cell in enumerate(row.cells):
            if not is_missing(cell):
                votes[i] += -1 if _is_plain_number(cell) or looks_numeric(cell) else 1
    return tuple(sorted(i for i, vote in votes.items() if vote > 0))


def _is_plain_number(cell: str) -> bool:
    return cell.strip().lstrip("-").replace(".", "", 1).isdigit()


def numbers_in(cells: list[str]) -> np.ndarray | None:
    """Return the cells as numbers, if that is what they all are."""
    with suppress(ValueError):
        if "_" not in "".join(cells):
            return np.array(list(map(float, cells)))
    for decimal in ".," if any("." in cell for cell in cells) else ",.":
        values = []
        for cell in cells:
            if (value := parse(cell, decimal)) is None:
                break
            values.append(value)
        else:
            return np.array(values)
    return None


def is_ordered(values: np.ndarray | None) -> bool:
    """Say whether numbers run as an index or a clock does, and as no noisy recording would."""
    if values is None or values.size < 3 or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    if not ((steps > 0).all() or (steps < 0).all()):
        return False
    return values.size >= _LEAST_TO_BE_ORDERED or bool(np.ptp(steps) <= 1e-3 * abs(steps[0]))


def _is_numeric_header(rows: list[Row], text_columns: tuple[int, ...]) -> bool:
    """Recognise a first row of sample numbers or times, as pandas writes."""

    def is_ramp(row: Row) -> bool:
        cells = row.cells[: filled_width(row.cells)]
        kept = [cell for i, cell in enumerate(cells) if i not in text_columns]
        return is_ordered(numbers_in(kept[1:][:4096]))

    corner = rows[0].cells[0]
    has_corner = not looks_numeric(corner) and looks_numeric(rows[1].cells[0])
    if has_corner and (corner.strip() == "" or not is_missing(corner)):
        rest = numbers_in(rows[0].cells[1 : filled_width(rows[0].cells)])
        if rest is not None and rest.size < 3 and not corner.strip():
            return bool((rest == np.arange(rest.size)).all())
        return is_ramp(rows[0])
    return is_ramp(rows[0]) and not any(map(is_ramp, rows[1:4]))


def family_of(names: list[str]) -> tuple[str, list[int]] | None:
    """Return the stem that most names share, as in s0, s1, …, and the columns that lack it."""
    stems = [
        "#" if looks_numeric(name) else re.sub(r"-?\d[\d.]*", "#", name.lower()) for name in names
    ]
    stem, count = Counter(stems).most_common(1)[0]
    if "#" not in stem or count < 4 or count < 0.6 * len(names):
        return None
    return stem, [i for i, other in enumerate(stems) if other != stem]
