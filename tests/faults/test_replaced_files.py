"""Files that are written again while an earlier opening lives, and archives that threads share."""

import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import zarr

import daskmra
from daskmra.reduction.checkpoint_file import CheckpointFile
from daskmra.zarr_store.array import ZarrArray
from tests.faults.formats import NAMES, assert_holds, write
from tests.reduction.truth import assert_summarizes, noise

OLD, NEW = noise(2, 64, 32, dtype="f4")


def assert_told_apart(earlier, later, expected):
    """Dask computes one array of each name, as a cluster keeps one."""
    assert_holds(dask.compute(earlier, later)[1], expected)
    assert_holds(dask.compute(later, earlier)[0], expected)


@pytest.mark.parametrize("name", NAMES)
def test_a_later_opening_gives_the_new_data(tmp_path, name):
    first = daskmra.open_observations(write(tmp_path / name, OLD))
    held = first.persist()
    assert_told_apart(held, daskmra.open_observations(write(tmp_path / name, NEW)), NEW)


@pytest.mark.parametrize("name", ["a.zarr", "a.zip", "a.npy"])
def test_at_a_url(web, tmp_path, name):
    write(tmp_path / name, OLD)
    held = daskmra.open_observations(f"{web.url}/{name}").persist()
    write(tmp_path / name, NEW)
    assert_told_apart(held, daskmra.open_observations(f"{web.url}/{name}"), NEW)


def test_one_chunk_that_is_written_in_place(tmp_path):
    array = zarr.create_array(tmp_path, data=OLD, chunks=(8, 32))
    held = daskmra.open_observations(tmp_path).persist()
    array[20] = 1
    assert_told_apart(held, daskmra.open_observations(tmp_path), array[:])


def test_a_file_of_samples_beside_its_header(tmp_path):
    (tmp_path / "a.hea").write_text("a 1 100 64\na.dat 16 1/mV 16 0 0 0 0 x\n")
    np.zeros(64, "<i2").tofile(tmp_path / "a.dat")
    held = daskmra.open_observations(tmp_path / "a.hea").persist()
    np.ones(64, "<i2").tofile(tmp_path / "a.dat")
    assert_told_apart(held, daskmra.open_observations(tmp_path / "a.hea"), np.ones(64))


def test_a_zip_that_the_earlier_opening_holds_open(tmp_path):
    (tmp_path / "next").mkdir()
    earlier = daskmra.open_observations(write(tmp_path / "a.zip", OLD))
    assert_summarizes(daskmra.summarize(earlier), OLD, dx=0.5, rtol=1e-5)
    write(tmp_path / "next" / "a.zip", NEW).replace(tmp_path / "a.zip")
    assert_summarizes(daskmra.summarize(tmp_path / "a.zip"), NEW, dx=0.5, rtol=1e-5)


def test_a_checkpoint_of_a_selection_outlasts_opening_again(tmp_path):
    path = write(tmp_path / "a.zarr", OLD)
    for opened in [daskmra.open_observations(path), daskmra.open_observations(path)]:
        summary = daskmra.summarize(opened[::2], checkpoint=tmp_path / "progress")
        assert_summarizes(summary, OLD[::2], dx=0.5, rtol=1e-5)


@pytest.mark.parametrize("place", ["{}", "zip://::file://{}"])
def test_threads_read_parts_of_one_zip(tmp_path, place):
    """Before 3.12.9 and 3.13.2, Python's zipfile seeks from wherever another thread left it."""
    rows = noise(1024, 64, dtype="f4")
    store, path = write(tmp_path / "a.zarr", rows, 256), tmp_path / "archive"
    path = path if "::" in place else path.with_suffix(".zip")
    with zipfile.ZipFile(path, "w") as archive:
        for file in store.rglob("*"):
            archive.write(file, file.relative_to(tmp_path))
    array = ZarrArray(place.format(path), "a.zarr/y")
    starts, interval = np.arange(1000) * 101 % 1024, sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as threads:
            read = list(threads.map(lambda i: array.read(np.s_[i : i + 1, 0:64]), starts.tolist()))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_array_equal(np.concatenate(read), rows[starts])


def test_a_checkpoint_is_replaced_whole_where_a_write_is_in_place(tmp_path):
    folder = tmp_path / "new" / "progress"
    file = CheckpointFile(f"local://{folder}", None)
    file.save({"turn": 1}, {})
    (folder / ".checkpoint.npz.left-by-a-kill").touch()
    with (folder / "checkpoint.npz").open("rb") as being_read:
        file.save({"turn": 2}, {})
        assert b'"turn": 1' in being_read.read()
    assert file.load()[0]["turn"] == 2
    assert [path.name for path in folder.iterdir()] == ["checkpoint.npz"]
