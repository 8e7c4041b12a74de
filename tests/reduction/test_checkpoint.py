"""Checkpoints count every row once, and are refused for anything but their own pass."""

import json
import shutil
from itertools import pairwise
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import daskmra
from daskmra import DaskmraError, DaskmraWarning
from daskmra.rows import as_dask
from tests.reduction.truth import RecordedRows, assert_summarizes, noise

STORED = Path(__file__).parents[1] / "stored" / "checkpoint-1"
# Long enough that a block holds more than the rows that are read back to recognise it.
ROWS = noise(200, 4096)
# So few rows are all in the pilot, which reads them in two runs.
PILOT_READS = list(pairwise(sorted([*range(0, 201, 10), 128])))


def interrupt_at(n_reads):
    starts = []

    def on_read(start):
        starts.append(start)
        if len(starts) == n_reads + 1:
            raise KeyboardInterrupt

    return on_read


def run_until_interrupted(array, folder):
    with dask.config.set(scheduler="sync"), pytest.raises(KeyboardInterrupt):
        daskmra.summarize(array, checkpoint=folder)


def rows_summarized(reader):
    """Return the rows read, less the few that only confirm that the data is the same."""
    spot_checks = [read for read in reader.reads if read[1] - read[0] == 4]
    assert len(spot_checks) <= 4
    return sorted(row for read in reader.reads if read not in spot_checks for row in range(*read))


@pytest.mark.parametrize("n_reads", [0, 1, 19])
def test_an_interrupted_pass_goes_on_where_it_stopped(tmp_path, n_reads):
    first = RecordedRows(ROWS, on_read=interrupt_at(len(PILOT_READS) + n_reads))
    run_until_interrupted(as_dask(first), tmp_path)
    second = RecordedRows(ROWS)
    assert_summarizes(daskmra.summarize(as_dask(second), checkpoint=tmp_path), ROWS)
    # The pilot is read again only if no row was judged by it.
    for reader in [first] if n_reads else [first, second]:
        assert sorted(reader.reads[: len(PILOT_READS)]) == PILOT_READS
        del reader.reads[: len(PILOT_READS)]
    assert sorted(rows_summarized(first) + rows_summarized(second)) == list(range(200))


def test_a_derived_array_goes_on_through_several_interruptions(tmp_path):
    reader = RecordedRows(ROWS)
    array = 2 * as_dask(reader)[::-1]
    for n_pilot_reads in (20, 0):
        reader.on_read = interrupt_at(n_pilot_reads + 11)
        run_until_interrupted(array, tmp_path)
    reader.on_read, reader.reads = None, []
    assert_summarizes(daskmra.summarize(array, checkpoint=tmp_path), 2 * ROWS)
    assert len(reader.reads) <= 4 + (20 - 11 - 7)
    with pytest.raises(DaskmraError, match="other data"):
        daskmra.summarize(3 * as_dask(reader)[::-1], checkpoint=tmp_path)


def test_only_appended_rows_are_summarized(tmp_path):
    before = daskmra.summarize(as_dask(RecordedRows(ROWS[:125])), checkpoint=tmp_path)
    same = RecordedRows(ROWS[:125])
    xr.testing.assert_equal(daskmra.summarize(as_dask(same), checkpoint=tmp_path), before)
    assert rows_summarized(same) == []
    longer = RecordedRows(ROWS)
    assert_summarizes(daskmra.summarize(as_dask(longer), checkpoint=tmp_path), ROWS)
    assert rows_summarized(longer) == list(range(125, 200))


def test_a_mended_store_goes_on_from_before_the_fault(tmp_path):
    damaged = ROWS.copy()
    damaged[155, 9] = np.nan
    with pytest.raises(DaskmraError, match="Row 155"):
        daskmra.summarize(as_dask(RecordedRows(damaged)), checkpoint=tmp_path)
    mended = RecordedRows(ROWS)
    assert_summarizes(daskmra.summarize(as_dask(mended), checkpoint=tmp_path), ROWS)
    assert rows_summarized(mended)[0] == 150


@pytest.mark.parametrize("wrap", [np.array, lambda rows: da.from_array(rows, (7, -1))])
def test_an_array_in_memory_is_known_by_its_content(tmp_path, wrap):
    rows = ROWS[:50].copy()
    for _ in range(2):
        assert_summarizes(daskmra.summarize(wrap(rows), checkpoint=tmp_path), rows)
    rows[33, 100] += 1
    with pytest.raises(DaskmraError, match="other data"):
        daskmra.summarize(wrap(rows), checkpoint=tmp_path)


@pytest.fixture
def finished(tmp_path):
    """A store, and the folder of a checkpoint of all its rows."""
    store, folder = tmp_path / "rows.zarr", tmp_path / "checkpoint"
    zarr.create_array(store, data=noise(60, 16), chunks=(25, 16))
    daskmra.summarize(store, checkpoint=folder)
    return store, folder


def test_rows_appended_to_a_store_are_added(finished):
    store, folder = finished
    zarr.open_array(store).append(noise(45, 16, seed=1))
    assert_summarizes(daskmra.summarize(store, checkpoint=folder), zarr.open_array(store)[...])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (noise(60, 16, seed=1), "have changed"),
        (noise(90, 16, seed=1), "have changed"),
        (noise(60, 16)[:50], "it reaches row 60, and there are 50"),
        (noise(60, 18), r"shape \(16,\) and not \(18,\)"),
    ],
)
def test_a_store_rewritten_with_other_data_is_refused(finished, rows, message):
    store, folder = finished
    saved = (folder / "checkpoint.npz").read_bytes()
    zarr.create_array(store, data=rows, chunks=(25, rows.shape[1]), overwrite=True)
    with pytest.raises(DaskmraError, match=f"other data.*{message}"):
        daskmra.summarize(store, checkpoint=folder)
    assert (folder / "checkpoint.npz").read_bytes() == saved


def test_another_store_or_option_is_refused(finished, tmp_path):
    store, folder = finished
    with pytest.raises(DaskmraError, match="other data"):
        daskmra.summarize(shutil.copytree(store, tmp_path / "other.zarr"), checkpoint=folder)
    flags = dict.fromkeys(["skip_invalid", "zero_pad", "keep_outliers"], True)
    for name, value in {"detrend": "linear", **flags}.items():
        with pytest.raises(DaskmraError, match=f"other options: {name}"):
            daskmra.summarize(store, checkpoint=folder, **{name: value})


def test_the_spacing_may_change(finished):
    store, folder = finished
    assert_summarizes(daskmra.summarize(store, checkpoint=folder, dx=3), noise(60, 16), dx=3)


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-30], lambda b: b"", lambda b: b[:1500] + b"x" * 8 + b[1508:]]
)
def test_a_damaged_checkpoint_is_refused(finished, damage):
    store, folder = finished
    file = folder / "checkpoint.npz"
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(DaskmraError, match="is damaged"):
        daskmra.summarize(store, checkpoint=folder)


def test_a_later_format_is_refused(finished):
    store, folder = finished
    header = json.dumps({"format_version": 3, "daskmra_version": "9.0"}).encode()
    np.savez(folder / "checkpoint.npz", header=np.frombuffer(header, "u1"))
    with pytest.raises(DaskmraError, match=r"format 3, from daskmra 9\.0"):
        daskmra.summarize(store, checkpoint=folder)


def test_a_file_left_by_a_kill_during_a_save_is_ignored_and_removed(finished):
    store, folder = finished
    (folder / ".checkpoint.npz.0123").write_bytes(b"half")
    zarr.open_array(store).append(noise(1, 16))
    assert daskmra.summarize(store, checkpoint=folder)["n_observations"] == 61
    assert [file.name for file in folder.iterdir()] == ["checkpoint.npz"]


def test_an_unusable_folder_stops_the_pass_before_it_reads(tmp_path):
    (tmp_path / "file").touch()
    reader = RecordedRows(ROWS)
    with pytest.raises(DaskmraError, match=r"Cannot \w+ the checkpoint"):
        daskmra.summarize(as_dask(reader), checkpoint=tmp_path / "file")
    assert not reader.reads


def test_a_folder_lost_on_the_way_costs_only_a_warning(tmp_path):
    folder = tmp_path / "checkpoint"

    def replace_folder_by_a_file(start):
        folder.rename(tmp_path / "moved")
        folder.touch()

    reader = RecordedRows(ROWS[:10], on_read=replace_folder_by_a_file)
    with pytest.warns(DaskmraWarning, match="not being saved"):
        assert_summarizes(daskmra.summarize(as_dask(reader), checkpoint=folder), ROWS[:10])


def stored_rows():
    return (np.arange(60 * 8).reshape(60, 8) ** 2 % 31).astype("f4")


def test_a_computed_arrays_checkpoint_outlives_the_version_that_named_it(tmp_path):
    """Format 1 did not say who named its data, and no later Dask need give the same name."""
    rows, folder = stored_rows(), shutil.copytree(STORED, tmp_path / "checkpoint")
    computed = da.from_array(rows / 2, (5, 8)) * 2
    with pytest.raises(DaskmraError, match="rows 0 to 25 have changed"):
        daskmra.summarize(computed + 1, checkpoint=folder)
    with pytest.warns(DaskmraWarning, match="another version"):
        summary = daskmra.summarize(computed, checkpoint=folder)
    assert_summarizes(summary, rows, rtol=1e-5)
    assert "could not be set aside" in summary.attrs["notes"]
    # It now has this version's name, which can be compared.
    daskmra.summarize(computed, checkpoint=folder)
    with pytest.raises(DaskmraError, match="computed in another way"):
        daskmra.summarize(computed + 0, checkpoint=folder)


def test_the_stored_checkpoint_of_format_1_is_resumed(tmp_path):
    """It holds the first 25 rows of a store at this URL, so it also pins how data is named."""
    url, rows = "memory://stored-checkpoint/rows.zarr", stored_rows()
    array = zarr.create_array(url, data=rows, chunks=(5, 8), overwrite=True)
    folder = shutil.copytree(STORED, tmp_path / "checkpoint")
    with np.load(folder / "checkpoint.npz") as stored:
        assert stored["count"] == 25
    # The second time, the checkpoint is of today's format and must remember its old rows.
    for _ in range(2):
        summary = daskmra.summarize(url, checkpoint=folder)
        assert_summarizes(summary, rows, rtol=1e-5)
        assert "could not be set aside" in summary.attrs["notes"]
    array[0, 0] += 1
    with pytest.raises(DaskmraError, match="rows 0 to 25 have changed"):
        daskmra.summarize(url, checkpoint=folder)
