"""NumPy, HDF5, NetCDF and MATLAB files."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

import daskmra
from daskmra.rows import reader_of
from daskmra.sources.formats import numpy_files


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values


def write_matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
        file["title"] = np.full((4, 2), 65, "uint16")
        file["title"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_netcdf(engine):
    def write(path, y, **arrays):
        xr.Dataset({"y": (("dim_0", "dim_1"), y), **arrays}).to_netcdf(path, engine=engine)

    return write


WRITERS = {
    "a.npz": np.savez,
    "deflated.npz": np.savez_compressed,
    "a.h5": write_hdf5,
    "a.nc": write_netcdf("h5netcdf"),
    "classic.nc": write_netcdf("scipy"),
    "v4.mat": lambda path, **arrays: scipy.io.savemat(path, arrays, format="4"),
    "v5.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "v7.mat": lambda path, **arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": write_matlab_73,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_matrix_with_scalars_beside_it(rows, reads_as, refuses, tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, y=rows, fs=250.0, gain=2.0)
    summary = reads_as(path, rows, 1 / 250)
    assert "250 Hz, is the 'fs'" in summary.attrs["notes"]
    reader = pickle.loads(pickle.dumps(reader_of(daskmra.open_observations(path).data)))
    np.testing.assert_array_equal(reader.read(5, 11), rows[5:11])
    reader = reader_of(daskmra.open_observations(path, dim=0).data)
    np.testing.assert_array_equal(reader.read(5, 11), rows.T[5:11])

    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    refuses(path, "Cannot read|truncated")


@pytest.mark.parametrize("name", ["a.npz", "a.h5", "v5.mat", "v73.mat"])
def test_vectors_beside_a_matrix_label_it(rows, reads_as, refuses, tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, y=rows.T, t=np.arange(32) / 4, dose=rows[:, 0])
    reads_as(path, rows, 0.25)
    np.testing.assert_array_equal(daskmra.open_observations(path)["dose"], rows[:, 0])
    WRITERS[name](path, y=rows, z=2 * rows)
    refuses(path, "several arrays.*'y'.*'z'")
    reads_as(path, 2 * rows, variable="z")
    reads_as(path / "z", 2 * rows)


def test_vectors_that_only_sound_like_the_sample_axis(rows, reads_as, tmp_path):
    np.savez(tmp_path / "a.npz", y=rows, x=np.hanning(32), time=60.0 * np.arange(24), fs=4)
    reads_as(tmp_path / "a.npz", rows, 0.25)


def test_a_virtual_array_needs_its_parts(rows, reads_as, refuses, tmp_path):
    layout = h5py.VirtualLayout(rows.shape, rows.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "y", rows.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("y", layout)
    refuses(tmp_path / "a.h5", "part.h5 is missing")
    write_hdf5(tmp_path / "part.h5", y=rows)
    reads_as(tmp_path / "a.h5", rows)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("save", [np.save, np.savez, np.savez_compressed])
def test_numpy_regions_in_any_order(tmp_path, monkeypatch, order, save):
    monkeypatch.setattr(numpy_files, "BLOCK_BYTES", 300)
    values = np.random.default_rng(0).normal(size=(7, 9, 8)).astype(">f4", order=order)
    with open(tmp_path / "nameless", "wb") as file:
        save(file, values)
    for rows, samples, further in [(0, 2, 1), (1, 0, 2), (2, 1, 0)]:
        opened = daskmra.open_observations(tmp_path / "nameless", row_dim=rows, dim=samples)
        expected = values.transpose(rows, further, samples)
        np.testing.assert_array_equal(reader_of(opened.data).read(2, 5), expected[2:5])
        np.testing.assert_array_equal(opened, expected)


def test_a_changed_byte_in_an_npz_fails_its_checksum(refuses, tmp_path):
    np.savez(tmp_path / "a.npz", y=np.ones((64, 64)))
    content = bytearray((tmp_path / "a.npz").read_bytes())
    content[20000] ^= 1
    (tmp_path / "a.npz").write_bytes(content)
    refuses(tmp_path / "a.npz", "CRC")


def test_a_header_that_promises_too_much_allocates_nothing(refuses, tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    refuses(tmp_path / "a.npy", "truncated")


def test_pickles_are_not_read(rows, reads_as, refuses, tmp_path):
    ragged = np.array([rows[0], rows[1, :5]], object)
    np.save(tmp_path / "a.npy", ragged)
    refuses(tmp_path / "a.npy", "pickled objects")
    np.savez(tmp_path / "a.npz", y=rows, settings={"gain": 2})
    reads_as(tmp_path / "a.npz", rows)
    refuses(tmp_path / "a.npz", "pickled objects", variable="settings")
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(rows))
    refuses(tmp_path / "a.pkl", "is a pickle")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_labels_and_packing(rows, reads_as, tmp_path, engine):
    values = np.stack([rows, 2 * rows], axis=1)
    coords = {
        "time": np.datetime64("2024-01-01", "ms") + 5 * np.arange(32),
        "lead": ["I", "aVF"],
        "site": "ward 3",
    }
    array = xr.DataArray(values, coords, ("beat", "lead", "time"), attrs={"units": "mV"})
    packing = {"dtype": "int32", "scale_factor": 1e-4, "_FillValue": -(2**31) + 1}
    array.to_dataset(name="y").to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"y": packing})
    summary = reads_as(tmp_path / "a.nc", values, 0.005)
    assert summary["lead"].values.tolist() == ["I", "aVF"]
    assert summary["site"] == "ward 3"
    assert summary["mean_power"].attrs["units"] == "(mV s)^2"
    with xr.open_dataset(tmp_path / "a.nc") as lazy:
        reads_as(lazy, values, 0.005)


def test_hdf5_chunks_never_written_or_corrupt(rows, reads_as, refuses, tmp_path):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        y = file.create_dataset("run/y", (32, 32), "f8", chunks=(8, 32), compression="gzip")
        y[:24] = rows
        y.attrs["sampling_rate"] = 4
        offset = y.id.get_chunk_info(1).byte_offset
    refuses(path, "3 of the 4 chunks.*--allow-missing-chunks")
    reads_as(path, np.r_[rows, np.zeros((8, 32))], 0.25, allow_missing_chunks=True)
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(bytes(50))
    refuses(path, r"Cannot read run/y\[0:32, 0:32\]", allow_missing_chunks=True)


def test_matlab_structs_and_complex(rows, reads_as, refuses, tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"EEG": {"data": rows, "srate": 128, "name": "ann"}})
    reads_as(path, rows, 1 / 128)
    scipy.io.savemat(path, {"y": rows * 1j})
    refuses(path, "is complex")


def test_files_on_s3(rows, reads_as, s3, tmp_path):
    import s3fs

    url, options = s3
    for name in ("a.npz", "a.h5", "v5.mat"):
        WRITERS[name](tmp_path / name, y=rows.T)
        s3fs.S3FileSystem(**options).put(str(tmp_path / name), f"{url}/day/{name}")
    reads_as(f"{url}/day/*", np.tile(rows, (3, 1)), dim=0, storage_options=options)
    with pytest.raises(daskmra.DaskmraError, match="several kinds"):
        daskmra.open_observations(f"{url}/day", storage_options=options)


def test_worker_processes_open_the_files_themselves(rows, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, write in WRITERS.items():
        write(name, y=rows)
    np.savetxt("a.csv", rows, delimiter=",")
    summary = daskmra.summarize([*WRITERS, "a.csv"])
    assert summary["n_observations"] == 24 * (len(WRITERS) + 1)
    np.testing.assert_allclose(summary["mean_power"], np.mean(abs(np.fft.rfft(rows)) ** 2, axis=0))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.npy", None, "does not exist"),
        ("empty.h5", b"", "is empty"),
        ("junk.h5", b"junk" * 99, "Cannot read the HDF5"),
        ("junk.mat", b"junk" * 99, "Cannot read the MATLAB"),
        ("junk.zip", b"junk" * 99, "Cannot read the Zarr"),
        ("junk.bin", bytes(range(256)), "no format that daskmra reads"),
    ],
)
def test_what_is_no_data_at_all(refuses, tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    refuses(tmp_path / name, message)
