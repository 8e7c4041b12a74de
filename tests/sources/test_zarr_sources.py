"""Zarr stores as people write them."""

import json
import pickle
import shutil
import tracemalloc

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

import daskmra
from daskmra.rows import reader_of
from daskmra.zarr_store.array import ZarrArray

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore:Consolidated metadata is currently not"
)


@pytest.fixture
def dataset(rows):
    return xr.Dataset({"y": (("trial", "time"), rows)}, {"time": np.arange(32) / 2})


@pytest.fixture
def store(tmp_path):
    return tmp_path / "data.zarr"


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", ["plain.zarr", "é [1] #a?b %20 *::x"])
def test_formats_zips_and_odd_paths(dataset, rows, reads_as, tmp_path, version, name):
    dataset.chunk(trial=5).to_zarr(tmp_path / "first", zarr_format=version)
    store = (tmp_path / "first").rename(tmp_path / name)
    reads_as(store, rows, 0.5)
    reads_as(store / "y", rows, 0.5)
    reads_as(shutil.make_archive(tmp_path / f"{name} flat", "zip", store), rows, 0.5)
    reads_as(shutil.make_archive(tmp_path / "wrapped", "zip", tmp_path, name), rows, 0.5)


def test_shards(dataset, rows, reads_as, store):
    dataset.to_zarr(store, encoding={"y": {"chunks": (2, 16), "shards": (10, 32)}})
    reads_as(store, rows, 0.5)


def test_subgroups(dataset, rows, reads_as, refuses, store):
    dataset.to_zarr(store, group="day1/left")
    reads_as(store, rows, 0.5)
    (2 * dataset).to_zarr(store, group="day2")
    refuses(store, r"several arrays.*'day1/left/y' of shape \(24, 32\), 'day2/y'")
    refuses(store, "no array 'z'", variable="z")
    reads_as(store / "day2", 2 * rows, 0.5)
    reads_as(store, rows, 0.5, variable="day1")
    reads_as(store, 2 * rows, 0.5, variable="day2/y")


@pytest.mark.parametrize("form", [2, 3, "h5netcdf", "netcdf4"])
def test_a_coordinate_inherited_in_a_tree(dataset, rows, reads_as, tmp_path, form):
    nodes = {"/": dataset.drop_vars("y"), "day/left": dataset.drop_vars("time").transpose()}
    tree, path = xr.DataTree.from_dict(nodes), tmp_path / "tree"
    if form in (2, 3):
        tree.to_zarr(path, zarr_format=form)
    else:
        tree.to_netcdf(path, engine=form)
    for within in ("", "day", "day/left", "day/left/y"):
        reads_as(path / within, rows, 0.5)


def test_a_folder_named_like_a_zip(dataset, rows, reads_as, store):
    dataset.to_zarr(store)
    folder = store.rename(store.with_name("data.zarr.zip"))
    reads_as(folder, rows, 0.5)
    reads_as(folder / "y", rows, 0.5)


@pytest.mark.parametrize("version", [2, 3])
def test_plain_zarr(rows, reads_as, tmp_path, version):
    zarr.create_array(tmp_path / "root", data=rows, chunks=(5, 32), zarr_format=version)
    reads_as(tmp_path / "root", rows)
    group = zarr.open_group(tmp_path / "group", mode="w", zarr_format=version)
    group.create_array("y", data=rows.T)
    group.create_array("t", data=np.arange(32) / 2)
    reads_as(tmp_path / "group", rows, 0.5)


def test_s3(dataset, rows, reads_as, refuses, s3, store):
    import s3fs

    url, options = s3
    dataset.to_zarr(f"{url}/a.zarr", storage_options=options)
    summary = reads_as(f"{url}/a.zarr", rows, 0.5, storage_options=options)
    reader = reader_of(daskmra.open_observations(f"{url}/a.zarr", storage_options=options).data)
    assert options["secret"] not in f"{summary.attrs} {reader.identity}"

    dataset.to_zarr(store)
    s3fs.S3FileSystem(**options).put(shutil.make_archive(store, "zip", store), f"{url}/b.zip")
    reads_as(f"{url}/b.zip", rows, 0.5, storage_options=options)
    refuses(f"{url}/absent.zarr", "does not exist", storage_options=options)


@pytest.mark.parametrize("dtype", ["float32", "int16"])
def test_a_fill_value_of_zero_masks_nothing(rows, reads_as, store, dtype):
    values = rows.round().astype(dtype)
    group = zarr.open_group(store, mode="w", zarr_format=2)
    group.create_array("y", data=values, fill_value=0).attrs["_ARRAY_DIMENSIONS"] = ["trial", "x"]
    reads_as(store, values, rtol=1e-5)
    opened = xr.open_zarr(store, consolidated=False)
    assert opened["y"].isnull().any()
    reads_as(opened, values, rtol=1e-5)


@pytest.mark.parametrize("version", [2, 3])
def test_packed_values_are_decoded_once(dataset, rows, reads_as, refuses, store, version):
    packing = {"dtype": "int32", "scale_factor": 1e-4, "add_offset": 3, "_FillValue": -99999}
    dataset.to_zarr(store, encoding={"y": packing}, zarr_format=version)
    raw = xr.open_zarr(store, mask_and_scale=False)
    for source in (store, xr.open_zarr(store), raw, daskmra.open_observations(raw)):
        reads_as(source, rows, 0.5)
    zarr.open_array(store / "y")[4, 6] = -99999
    refuses(store, "Row 4 .* NaN at sample 6")


@pytest.mark.parametrize("version", [2, 3])
def test_a_marker_of_missing_values_is_honoured(dataset, refuses, store, version):
    dataset["y"][3, 9] = np.nan
    dataset.to_zarr(store, encoding={"y": {"_FillValue": -9999.0}}, zarr_format=version)
    refuses(store, "Row 3 .* NaN at sample 9")


@pytest.mark.parametrize("version", [2, 3])
def test_rows_appended_after_consolidation(dataset, rows, reads_as, store, version):
    dataset.assign_coords(trial=np.arange(24)).to_zarr(store, zarr_format=version)
    identity = reader_of(daskmra.open_observations(store).data).identity
    zarr.open_array(store / "y").append(2 * rows)
    reads_as(store, np.r_[rows, 2 * rows], 0.5)
    assert reader_of(daskmra.open_observations(store).data).identity == identity


def test_damage_is_named(dataset, rows, reads_as, refuses, store):
    dataset.to_zarr(store, encoding={"y": {"chunks": (8, 32), "fill_value": 0.0}})
    (store / "y/c/1/0").write_bytes((store / "y/c/1/0").read_bytes()[:100])
    refuses(store, "y/c/1/0 .*corrupt")
    (store / "y/c/1/0").unlink()
    refuses(store, "y/c/1/0 is missing.*--allow-missing-chunks")
    rows[8:16] = 0
    reads_as(store, rows, 0.5, allow_missing_chunks=True)
    (store / "time/zarr.json").write_text("{")
    refuses(store, "'time' .*metadata is damaged")


class Planted:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("name", ["y", "time"])
def test_a_pickle_codec_is_never_run(dataset, refuses, store, tmp_path, name):
    dataset.assign_attrs(title="t").to_zarr(store, zarr_format=2)
    metadata = json.loads((store / name / ".zarray").read_text())
    metadata["compressor"] = numcodecs.Pickle().get_config()
    (store / name / ".zarray").write_text(json.dumps(metadata))
    next((store / name).glob("0*")).write_bytes(pickle.dumps(Planted(tmp_path / "ran")))
    refuses(store, "pickled")
    with pytest.raises(daskmra.DaskmraError, match="pickled"):
        daskmra.load(store)
    assert not (tmp_path / "ran").exists()


def test_a_plain_store_is_read_with_no_copy(dataset, store, monkeypatch):
    dataset.to_zarr(store)
    read, raw = ZarrArray.read, []
    monkeypatch.setattr(ZarrArray, "read", lambda *args: raw.append(read(*args)) or raw[-1])
    rows = reader_of(daskmra.open_observations(store).data).read(3, 9)
    assert np.shares_memory(rows, raw[-1])


def test_a_billion_labelled_rows_open_in_little_memory(store):
    group = zarr.open_group(store, mode="w")
    shape, names = (10**9, 64), ("shot", "time")
    group.create_array("y", shape=shape, chunks=(2**16, 64), dtype="f4", dimension_names=names)
    shot = group.create_array(
        "shot", shape=shape[:1], chunks=(2**20,), dtype="i1", dimension_names=names[:1]
    )
    shot[5] = 7
    tracemalloc.start()
    opened = daskmra.open_observations(store, allow_missing_chunks=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert opened.shape == shape
    assert peak < 2**25
    assert opened["shot"][5] == 7


def test_chunks_across_the_samples_are_read_in_bounded_blocks(store):
    shape = (1024, 10**6)
    zarr.create_array(store, shape=shape, chunks=(1, 10**6), dtype="f4")
    assert daskmra.open_observations(store, dim=0).data.blocks[0].nbytes <= 2**27
