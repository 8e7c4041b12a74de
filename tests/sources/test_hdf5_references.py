"""HDF5 arrays whose values lie elsewhere: virtual, in external storage, or behind a link."""

import gc
import io
import os
import threading

import fsspec
import h5py
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFile
from h5py import h5s

import daskmra


def write(path, **items):
    with h5py.File(path, "w") as file:
        for name, item in items.items():
            file[name] = item
    return path


def write_virtual(path, *parts, shape=(24, 32), **settings):
    """Each part is the place that it fills, and its source."""
    layout = h5py.VirtualLayout(shape, "f8")
    for place, source in parts:
        layout[place] = source
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("y", layout, **settings)
    return path


def source(name, n_rows=24):
    return h5py.VirtualSource(name, "d", (n_rows, 32))


@pytest.mark.parametrize("is_sliced", [False, True])
def test_a_source_that_is_absent_short_or_unwritten(rows, reads_as, refuses, tmp_path, is_sliced):
    odd = source("odd.h5", 20)[:12] if is_sliced else source("odd.h5", 12)
    path = write_virtual(tmp_path / "a.h5", (np.s_[::2], source("even.h5", 12)), (np.s_[1::2], odd))
    write(tmp_path / "even.h5", d=rows[::2])
    write(tmp_path / "odd.h5", renamed=rows[1::2])
    refuses(path, "'d' in odd.h5 is missing.*--allow-missing-chunks")
    reads_as(path, rows * (np.arange(24) % 2 == 0)[:, None], allow_missing_chunks=True)
    write(tmp_path / "odd.h5", d=rows[1:20:2])
    refuses(path, r"'d' in odd.h5 is too short, of shape \(10, 32\)")
    if not is_sliced:
        write(tmp_path / "odd.h5", d=np.c_[rows[1::2], rows[1::2]])
        refuses(path, "'d' in odd.h5 has another shape")
    with h5py.File(tmp_path / "odd.h5", "w") as file:
        file.create_dataset("d", odd.shape if not is_sliced else (20, 32), "f8", chunks=(4, 32))
        file["d"][:8] = rows[1:16:2]
    refuses(path, "'d' in odd.h5, only 2 of the . chunks")
    with h5py.File(tmp_path / "odd.h5", "r+") as file:
        file["d"][:12] = rows[1::2]
    reads_as(path, rows)

    opened = daskmra.open_observations(path)
    (tmp_path / "odd.h5").unlink()
    with pytest.raises(daskmra.DaskmraError, match=r"odd\.h5 is missing"):
        opened.compute()


def test_virtual_within_virtual(rows, reads_as, refuses, tmp_path):
    (tmp_path / "parts").mkdir()
    write_virtual(tmp_path / "parts/b.h5", (np.s_[:], source("/moved/away/c.h5")))
    path = write_virtual(tmp_path / "a.h5", (..., h5py.VirtualSource("parts/b.h5", "y", (24, 32))))
    refuses(path, "parts/b.h5, its part /moved/away/c.h5 is missing")
    write(tmp_path / "parts/c.h5", d=rows)
    reads_as(path, rows)


def test_values_with_no_source(rows, reads_as, refuses, tmp_path):
    write(tmp_path / "b.h5", d=rows[:20])
    part = (np.s_[:20], source("b.h5", 20))
    refuses(write_virtual(tmp_path / "a.h5", part), r"no source for values in \[20:24, 0:32\]")
    reads_as(write_virtual(tmp_path / "a.h5", part, fillvalue=np.nan), rows[:20], skip_invalid=True)


def write_unlimited(path, *mappings):
    """Each mapping is a file's name, its rows as (start, stride, block), and what is read."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    for name, (start, stride, block), source_space in mappings:
        space = h5s.create_simple((0, 32), (h5s.UNLIMITED, 32))
        space.select_hyperslab((start, 0), (h5s.UNLIMITED, 1), (stride, 1), (block, 32))
        properties.set_virtual(space, name, b"d", source_space)
    with h5py.File(path, "w") as file:
        h5py.h5d.create(file.id, b"y", h5py.h5t.NATIVE_DOUBLE, space, dcpl=properties)
    return path


def test_a_numbered_series_of_sources(rows, reads_as, refuses, tmp_path):
    path = write_unlimited(tmp_path / "a.h5", (b"5%%-%b.h5", (0, 8, 8), h5s.create_simple((8, 32))))
    refuses(path, "5%-0.h5 is missing")
    for number in (0, 2):
        write(tmp_path / f"5%-{number}.h5", d=rows[8 * number :][:8])
    refuses(path, "5%-1.h5 is missing")
    write(tmp_path / "5%-1.h5", d=rows[8:16])
    reads_as(path, rows)


def test_sources_that_grow(rows, reads_as, refuses, tmp_path):
    every = h5s.create_simple((0, 32), (h5s.UNLIMITED, 32))
    every.select_hyperslab((0, 0), (1, 1), block=(h5s.UNLIMITED, 32))
    mappings = [(b"even.h5", (0, 2, 1), every), (b"odd.h5", (1, 2, 1), every)]
    path = write_unlimited(tmp_path / "a.h5", *mappings)
    write(tmp_path / "even.h5", d=rows[::2])
    write(tmp_path / "odd.h5", d=rows[1:20:2])
    refuses(path, "odd.h5 is too short")
    write(tmp_path / "odd.h5", d=rows[1::2])
    reads_as(path, rows)


def write_external(path, rows):
    """Write an array to two raw files in the working directory."""
    half = rows.nbytes // 2
    with h5py.File(path, "w") as file:
        file.create_dataset("y", data=rows, external=[("1.raw", 16, half), ("2.raw", 0, 2**30)])
    return path


def test_external_storage(rows, reads_as, refuses, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = write_external(tmp_path / "a.h5", rows)
    monkeypatch.chdir(tmp_path.parent)
    reads_as(path, rows)
    os.truncate(tmp_path / "2.raw", 1000)
    refuses(path, "2.raw is too short, with 1,000 of 3,072 bytes")
    (tmp_path / "2.raw").unlink()
    refuses(path, "2.raw is missing")
    reads_as(path, np.r_[rows[:12], 0 * rows[12:]], allow_missing_chunks=True)


def test_workers_find_parts_that_are_in_our_working_directory(rows, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("out")
    write("b.h5", d=rows)
    paths = [write_virtual("out/v.h5", (..., source("b.h5"))), write_external("out/e.h5", rows)]
    paths.append(write("out/l.h5", y=h5py.ExternalLink("b.h5", "d")))
    np.testing.assert_array_equal(daskmra.open_observations(paths), np.tile(rows, (3, 1)))


def test_at_a_url(rows, reads_as, refuses, s3, tmp_path):
    import s3fs

    url, options = s3
    write(tmp_path / "b.h5", d=rows)
    write(tmp_path / "link.h5", y=h5py.ExternalLink("b.h5", "d"))
    write_virtual(tmp_path / "virtual.h5", (..., source("b.h5")))
    s3fs.S3FileSystem(**options).put(f"{tmp_path}/", f"{url}/day", recursive=True)
    reads_as(f"{url}/day/link.h5", rows, storage_options=options)
    for allowed in ({}, {"allow_missing_chunks": True}):
        refuses(f"{url}/day/virtual.h5", "b.h5.*Download", storage_options=options, **allowed)


def test_an_array_and_its_aliases_are_one(rows, reads_as, tmp_path):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file["run/y"], file["clock/ticks"] = rows, np.arange(32) / 4
        file["run/time"] = h5py.SoftLink("/clock/ticks")
        file["run/z"] = file["run/y"]
        file["run/top"], file["latest"] = h5py.SoftLink("/"), h5py.SoftLink("run")
        file["best"], file["again"] = h5py.SoftLink("latest/y"), h5py.ExternalLink("a.h5", "run/y")
        file["loop"] = h5py.SoftLink("loop")
    assert "'loop' was passed over" in reads_as(path, rows, 0.25).attrs["notes"]
    for name in ("y", "z", "run", "latest", "latest/y", "run/top/run/y"):
        reads_as(path, rows, 0.25, variable=name)
    reads_as(path / "best", rows)


def test_external_links(rows, reads_as, refuses, tmp_path):
    (tmp_path / "raw").mkdir()
    links = {"day": h5py.ExternalLink("raw/b.h5", "/run"), "same": h5py.SoftLink("/day/y")}
    path = write(tmp_path / "a.h5", gain=np.ones(3), **links)
    refuses(path, "'day' .* link to the file raw/b.h5, which is missing")
    refuses(path, "raw/b.h5, which is missing", variable="day/y")
    write(tmp_path / "raw/b.h5", other=1)
    refuses(path, "link to '/run' in b.h5, which is missing")
    inner = {"y": h5py.ExternalLink("c.h5", "d"), "fs": 4, "up": h5py.ExternalLink("../a.h5", "/")}
    write(tmp_path / "raw/b.h5", **{f"run/{name}": item for name, item in inner.items()})
    write(tmp_path / "raw/c.h5", d=rows)
    reads_as(path, rows, 0.25, variable="day")
    reads_as(path, rows, 0.25)


def test_a_files_own_matrix_comes_before_a_linked_one_that_is_no_larger(
    rows, reads_as, refuses, tmp_path
):
    write(tmp_path / "other.h5", d=2 * rows)
    link = h5py.ExternalLink("other.h5", "d")
    path = write(tmp_path / "a.h5", y=rows, noise=link)
    assert "'noise', were passed over" in reads_as(path, rows).attrs["notes"]
    reads_as(path, 2 * rows, variable="noise")
    refuses(write(tmp_path / "b.h5", mask=rows[:4], y=link), "several arrays")


@pytest.mark.parametrize("is_virtual", [False, True])
def test_a_folder_that_holds_rows_and_a_reference_to_them_is_warned_of(rows, tmp_path, is_virtual):
    write(tmp_path / "part.h5", d=rows)
    if is_virtual:
        write_virtual(tmp_path / "a.h5", (np.s_[:], source("part.h5")))
    else:
        write(tmp_path / "a.h5", y=h5py.ExternalLink("part.h5", "d"))
    with pytest.warns(daskmra.DaskmraWarning, match="part.h5 is also read through a link"):
        daskmra.open_observations(tmp_path)


def test_the_thread_that_fetches_never_waits_for_h5py(rows, tmp_path, monkeypatch):
    """Were it to collect an h5py object, it would wait for the lock that the reader holds."""
    path, finished = write(tmp_path / "a.h5", y=rows), []
    fsspec.filesystem("memory").pipe("/deadlock.h5", path.read_bytes())
    with h5py.File(path) as file:
        spare = [file["y"] for _ in range(3)]

        def fetch():
            cycle = [spare.pop()]
            cycle.append(cycle)
            del cycle
            return [[] for _ in range(10**4)]

        def readinto(stream, buffer):
            if spare:
                (thread := threading.Thread(target=fetch)).start()
                thread.join(5)
                finished.append(not thread.is_alive())
            return io.BytesIO.readinto(stream, buffer)

        monkeypatch.setattr(MemoryFile, "readinto", readinto, raising=False)
        np.testing.assert_array_equal(daskmra.open_observations("memory://deadlock.h5"), rows)
    assert finished == [True] * 3
    assert gc.isenabled()
