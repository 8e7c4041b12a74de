"""Chunks read as Zarr reads them, and damage is named."""

import pickle
import re
import shutil
import warnings

import numcodecs
import numpy as np
import pytest
import s3fs
import zarr
from zarr.codecs import (
    BloscCodec,
    BytesCodec,
    Crc32cCodec,
    GzipCodec,
    ShardingCodec,
    TransposeCodec,
)

from daskmra import DaskmraError
from daskmra.zarr_store.array import ZarrArray, open_store

VALUES = np.random.default_rng(0).integers(1, 99, (50, 12)).astype("f4")
WHOLE = (slice(0, 50), slice(0, 12))
V2 = {"zarr_format": 2}
LAYOUTS = {
    "raw": {"compressors": None},
    "big-endian": {"compressors": None, "serializer": BytesCodec(endian="big")},
    "zstd": {},
    "blosc": {"compressors": BloscCodec()},
    "gzip-crc": {"compressors": [GzipCodec(), Crc32cCodec()]},
    "transposed": {"filters": TransposeCodec(order=(1, 0))},
    "dotted": {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    "sharded": {"shards": (16, 10)},
    "sharded-raw": {"shards": (16, 10), "compressors": None},
    "index-first": {"shards": {"shape": (16, 10), "index_location": "start"}, "compressors": None},
    "compressed-shards": {"serializer": ShardingCodec(chunk_shape=(4, 5))},
    "v2-raw": V2 | {"compressors": None, "dtype": ">f4"},
    "v2-blosc": V2 | {"compressors": numcodecs.Blosc()},
    "v2-fortran": V2 | {"compressors": None, "order": "F"},
    "v2-lz4-delta": V2 | {"compressors": numcodecs.LZ4(), "filters": numcodecs.Delta("f4")},
    "v2-nested": V2 | {"chunk_key_encoding": {"name": "v2", "separator": "/"}},
}
each_layout = pytest.mark.parametrize("layout", LAYOUTS)


def write(root, layout, values=VALUES, **settings):
    """Write the array "y", and return the file that holds its element (16, 0)."""
    settings = {"chunks": (8, 5), "dtype": values.dtype} | LAYOUTS[layout] | settings
    with warnings.catch_warnings(action="ignore"):
        array = zarr.create_array(root, name="y", shape=values.shape, **settings)
        array[...] = values
    row = 1 if "shards" in settings else 2
    return root / "y" / array.metadata.encode_chunk_key((row, 0))


def named(file, root):
    return re.escape(file.relative_to(root).as_posix())


@each_layout
@pytest.mark.filterwarnings("error")
def test_any_region_reads_as_written(tmp_path, layout):
    write(tmp_path, layout)
    array = ZarrArray(str(tmp_path), "y")
    random = np.random.default_rng(1)
    regions = [WHOLE, np.s_[8:16, 0:5], np.s_[9:11, 1:3], np.s_[49:50, 11:12], np.s_[3:3, 0:12]]
    regions += [
        tuple(slice(*sorted(random.integers(0, n + 1, 2))) for n in (50, 12)) for _ in "abc"
    ]
    for region in regions:
        read = array.read(region)
        np.testing.assert_array_equal(read, VALUES[region])
        assert read.flags.writeable


@pytest.mark.parametrize("layout", ["zstd", "blosc"])
def test_large_chunks_decode_and_one_of_another_size_is_refused(tmp_path, layout):
    values = np.random.default_rng(0).standard_normal((300, 256))
    file = write(tmp_path / "a", layout, values, chunks=(100, 256))
    region = np.s_[0:300, 0:256]
    np.testing.assert_array_equal(ZarrArray(str(tmp_path / "a"), "y").read(region), values)
    shutil.copy(write(tmp_path / "b", layout, values, chunks=(90, 256)), file)
    with pytest.raises(DaskmraError, match=r"y/c/2/0 .* truncated or corrupt"):
        ZarrArray(str(tmp_path / "a"), "y").read(region)


@pytest.mark.parametrize("layout", ["raw", "zstd"])
@pytest.mark.parametrize("chunk_rows", [300, 600])
def test_memory_is_not_used_again_while_a_view_of_it_lives(tmp_path, layout, chunk_rows):
    values = np.random.default_rng(0).standard_normal((2400, 256))
    write(tmp_path, layout, values, chunks=(chunk_rows, 256))
    array = ZarrArray(str(tmp_path), "y")
    kept = [array.read(np.s_[i : i + 600, 0:256]).T[::2].T for i in range(0, 2400, 600)]
    np.testing.assert_array_equal(np.concatenate(kept), values[:, ::2])


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "values",
    [np.array(2.5), np.array(["a", "bc"]), np.array([1, 2], "M8[s]"), np.array([True, False])],
    ids=["scalar", "text", "times", "flags"],
)
def test_scalars_and_labels_at_the_root(tmp_path, values, zarr_format):
    with warnings.catch_warnings(action="ignore"):
        zarr.create_array(tmp_path, data=values, zarr_format=zarr_format)
    read = ZarrArray(str(tmp_path), "").read(tuple(slice(0, n) for n in values.shape))
    np.testing.assert_array_equal(read, values, strict=True)


@each_layout
def test_a_missing_chunk_is_named_unless_allowed(tmp_path, layout):
    file = write(tmp_path, layout, fill_value=7)
    file.unlink()
    for region in (WHOLE, np.s_[17:18, 0:2]):
        with pytest.raises(DaskmraError, match=f"{named(file, tmp_path)} is missing.*allow_miss"):
            ZarrArray(str(tmp_path), "y").read(region)
    with warnings.catch_warnings(action="ignore"):
        by_zarr = zarr.open_array(tmp_path / "y")[...]
    assert by_zarr[16, 0] == 7
    allowing = ZarrArray(str(tmp_path), "y", allow_missing_chunks=True)
    np.testing.assert_array_equal(allowing.read(WHOLE), by_zarr)


def test_a_chunk_missing_from_a_shard_is_named_unless_allowed(tmp_path):
    values = VALUES.copy()
    values[24:32, 5:10] = 0
    write(tmp_path, "sharded", values)
    with pytest.raises(DaskmraError, match=r"chunk \(1, 1\) of the shard y/c/1/0 is missing"):
        ZarrArray(str(tmp_path), "y").read(WHOLE)
    np.testing.assert_array_equal(ZarrArray(str(tmp_path), "y", None, True).read(WHOLE), values)


INNER = ShardingCodec(chunk_shape=(2, 5))


@pytest.mark.filterwarnings("ignore:Combining a `sharding_indexed` codec")
@pytest.mark.parametrize("dtype", ["f4", "i1", "u2"])
@pytest.mark.parametrize(
    "codecs",
    [
        {"serializer": INNER},
        {"serializer": INNER, "filters": TransposeCodec(order=(1, 0)), "compressors": None},
        {"serializer": ShardingCodec(chunk_shape=(10, 5), codecs=[INNER]), "compressors": None},
    ],
    ids=["compressed", "transposed", "nested"],
)
def test_a_chunk_missing_from_an_inner_shard(tmp_path, codecs, dtype):
    values = VALUES.astype(dtype)
    values[0, :3] = np.array([113, -113, -60000]).astype(dtype)
    write(tmp_path / "whole", "zstd", values, chunks=(20, 10), **codecs)
    np.testing.assert_array_equal(ZarrArray(str(tmp_path / "whole"), "y").read(WHOLE), values)
    values[20:26, :6] = 0
    write(tmp_path, "zstd", values, chunks=(20, 10), **codecs)
    with pytest.raises(DaskmraError, match=r"inner chunk .* y/c/1/0 is missing.*allow_missing"):
        ZarrArray(str(tmp_path), "y").read(WHOLE)
    np.testing.assert_array_equal(ZarrArray(str(tmp_path), "y", None, True).read(WHOLE), values)


@each_layout
def test_a_truncated_chunk_is_named_even_if_missing_ones_are_allowed(tmp_path, layout):
    file = write(tmp_path, layout)
    content = file.read_bytes()
    for kept in (len(content) - 1, len(content) // 2, 3, 0):
        file.write_bytes(content[:kept])
        for region in (WHOLE, np.s_[16:17, 0:2]):
            with pytest.raises(DaskmraError, match=f"{named(file, tmp_path)} .* truncated or cor"):
                ZarrArray(str(tmp_path), "y", allow_missing_chunks=True).read(region)


@pytest.mark.parametrize(("layout", "place"), [("gzip-crc", 20), ("zstd", 0), ("sharded", -9)])
def test_a_corrupt_chunk_is_named(tmp_path, layout, place):
    file = write(tmp_path, layout)
    content = bytearray(file.read_bytes())
    content[place] ^= 1
    file.write_bytes(content)
    with pytest.raises(DaskmraError, match=f"{named(file, tmp_path)} .* truncated or corrupt"):
        ZarrArray(str(tmp_path), "y").read(WHOLE)


@pytest.fixture(params=["odd path", "zip", "s3", "zip on s3"])
def publish(request, tmp_path):
    """A function that copies a store to another kind of place, and returns a handle on it."""
    url, options = request.getfixturevalue("s3") if "s3" in request.param else (None, None)

    def copy(root):
        folder = shutil.copytree(root, tmp_path / "a b#c?d*[e]::%20é" / root.name)
        local = str(folder)
        if "zip" in request.param:
            local = shutil.make_archive(local, "zip", root)
        if url is None:
            return ZarrArray(local, "y")
        remote = f"{url}/{root.name}" + (".zip" if "zip" in request.param else "")
        filesystem = s3fs.S3FileSystem(**options)
        if "zip" in request.param:
            filesystem.put_file(local, remote)
        else:
            filesystem.put(str(root), remote, recursive=True)
        return ZarrArray(remote, "y", options)

    return copy


@pytest.mark.parametrize("layout", ["v2-raw", "sharded"])
def test_each_kind_of_place_reads_and_names_damage(tmp_path, publish, layout):
    values, whole = VALUES[:30, :10], np.s_[0:30, 0:10]
    root = tmp_path / "whole"
    file = write(root, layout, values)
    key = file.relative_to(root)
    array = publish(root)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(array)).read(whole), values)
    np.testing.assert_array_equal(array.read(np.s_[3:20, 1:4]), values[3:20, 1:4])
    store = open_store(array.location, array.storage_options)
    assert zarr.open_array(store, path="y", mode="r").shape == values.shape

    file.write_bytes(file.read_bytes()[:-5])
    root = root.rename(tmp_path / "truncated")
    with pytest.raises(DaskmraError, match=f"{key} .* truncated or corrupt"):
        publish(root).read(whole)
    (root / key).unlink()
    with pytest.raises(DaskmraError, match=f"{key} is missing"):
        publish(root.rename(tmp_path / "missing")).read(whole)


def test_a_store_that_is_not_there_is_never_read_as_fill_values(tmp_path):
    write(tmp_path / "store", "raw")
    array = ZarrArray(str(tmp_path / "store"), "y", allow_missing_chunks=True)
    array.read(WHOLE)
    elsewhere = pickle.loads(pickle.dumps(array))
    shutil.rmtree(tmp_path / "store")
    for use in (array.check_access, lambda: elsewhere.read(WHOLE), lambda: array.read(WHOLE)):
        with pytest.raises(DaskmraError, match=f"can be seen at {re.escape(str(tmp_path))}/store"):
            use()


def test_a_shorter_copy_of_the_store_is_refused(tmp_path):
    write(tmp_path, "raw", VALUES[:40])
    with pytest.raises(DaskmraError, match=r"shrunk to \(40, 12\)"):
        ZarrArray(str(tmp_path), "y").read(WHOLE)


def test_rows_appended_after_consolidation_are_read(tmp_path):
    zarr.create_group(tmp_path)
    write(tmp_path, "zstd", VALUES[:21])
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(tmp_path)
    zarr.open_array(tmp_path / "y").append(VALUES[21:])
    np.testing.assert_array_equal(ZarrArray(str(tmp_path), "y").read(WHOLE), VALUES)
