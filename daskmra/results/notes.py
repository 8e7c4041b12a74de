"""The notes that the pass leaves on a summary, and that every result made from it inherits.

Stored results are recognised by these very words, so they must never be reworded.
"""

from collections.abc import Iterable

import xarray as xr

STEPS_AT_THE_PADDING = (
    "Each record was detrended over its own length, and then padded. That distorts the result "
    "unless the lengths follow the stretch or the signal averages 0. If neither holds, subtract "
    "each record's baseline yourself, in place of detrend (--detrend)."
)
NOT_CUT = "This is a continuous recording, read as one long row for each channel."
NEVER_SCREENED = (
    "Some rows come from a summary or checkpoint of format 1, so artefacts among them could not be "
    "set aside. To have that done, summarize them again, without that checkpoint."
)


def distinct_lines(texts: Iterable[str]) -> str:
    return "\n".join(dict.fromkeys(line for text in texts for line in text.splitlines()))


def with_notes(result: xr.Dataset, notes: Iterable[str]) -> xr.Dataset:
    return result.assign_attrs(notes=distinct_lines([result.attrs["notes"], *notes]))


def has_note(result: xr.Dataset, note: str) -> bool:
    return note in result.attrs["notes"].splitlines()
