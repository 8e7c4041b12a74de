"""Any source to a Zarr store that is quick to read."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from daskmra.atomic import check_not_input, check_target, staged
from daskmra.errors import DaskmraError, check_integer, check_number, warn
from daskmra.results.appending import append_observations
from daskmra.results.provenance import axis_of
from daskmra.sources.axes import Pool
from daskmra.sources.opening import Observations, OpenOptions, Source, open_source
from daskmra.sources.source_array import MOST_LABELS
from daskmra.zarr_store.writer import write_observations

_VARIABLE = "observations"


def convert(
    source: Source,
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    dim: str | int | None = None,
    row_dim: str | int | None = None,
    pool: Pool = False,
    dx: float | None = None,
    sample_rate: float | None = None,
    allow_missing_chunks: bool = False,
    storage_options: dict[str, Any] | None = None,
    chunk_rows: int | None = None,
    append: bool = False,
    overwrite: bool = False,
    timeout: float = 120.0,
    progress: bool = False,
) -> None:
    """Copy observations, with their labels, to a Zarr store: a few chunks at a time, atomically.

    The options that say what to read are those of `open_observations`.

    Args:
        path: The store to write, ending in `.zarr`. Its array is named "observations".
        chunk_rows: Rows in a chunk of a new store; by default about 16 MiB of them.
        append: Add the rows to the end of the store, or start it if there is none.
        overwrite: Replace the store.
        timeout: Seconds to wait while a cluster has no workers, before giving up.
        progress: Show progress on standard error.
    """
    opening = OpenOptions(
        variable, dim, dx, allow_missing_chunks, storage_options, sample_rate, row_dim, pool
    )
    convert_source(source, path, opening, chunk_rows, append, overwrite, timeout, progress)


def convert_source(
    source: Source,
    path: str | os.PathLike[str],
    opening: OpenOptions,
    chunk_rows: int | None,
    append: bool,
    overwrite: bool,
    timeout: float,
    progress: bool,
) -> tuple[Observations, int]:
    """Convert, and return what was read and the number of rows now in the store."""
    if Path(path).suffix.lower() != ".zarr":
        raise DaskmraError(f"The store to write comes last and ends in .zarr; got {path}.")
    if append and overwrite:
        raise DaskmraError("append adds to a store and overwrite replaces it. Give only one.")
    if chunk_rows is not None:
        check_integer("chunk_rows", chunk_rows, least=1)
    timeout = check_number("timeout", timeout, positive=True)
    check_not_input(path, source if isinstance(source, list | tuple) else [source])
    target = check_target(path, overwrite=overwrite or append)

    opened = open_source(source, replace(opening, row_labels=True))
    if too_long := [name for name, label in opened.coords.items() if label.size > MOST_LABELS]:
        warn(f"Labels of over {MOST_LABELS:,} rows are not copied: {', '.join(too_long)}.")
        opened = replace(
            opened, coords={k: v for k, v in opened.coords.items() if k not in too_long}
        )
    if append and target.exists():
        store = target.resolve()
        return opened, append_observations(
            opened, store, _VARIABLE, progress=progress, timeout=timeout
        )

    dataset = opened.array.to_dataset(name=_VARIABLE).assign_attrs(opened.outer_attrs)
    axis, truth = axis_of(opened), {name: np.asarray(v) for name, v in opened.truth.items()}
    if "true_power" in truth and "frequency" not in dataset.variables:
        dataset["true_power"] = axis.label("true_power", truth["true_power"])
        dataset = dataset.assign_coords(axis.frequency_coords())
    if "true_signal" in truth:
        signal = axis.label("true_signal", truth["true_signal"])
        dataset["true_signal"] = (opened.dims[-1], signal.data, signal.attrs)
    with staged(path, overwrite=overwrite) as scratch:
        write_observations(
            dataset, _VARIABLE, scratch, chunk_rows=chunk_rows, progress=progress, timeout=timeout
        )
    return opened, opened.data.shape[0]
