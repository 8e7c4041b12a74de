"""The same rows in each format that is read from a URL."""

import shutil
import warnings

import h5py
import numpy as np
import pandas as pd
import scipy.io
import soundfile
import xarray as xr

NAMES = (
    *("a.zarr", "shards.zarr", "v2.zarr", "a.zip", "a.npy", "a.npz", "deflated.npz", "a.h5"),
    *("chunks.h5", "a.nc", "a.mat", "a.csv", "a.csv.gz", "a.parquet", "a.feather", "a.wav"),
)


def write(path, rows, chunk_rows=16):
    """Write float32 rows. Zarr and NetCDF get times 0.5 apart, and a sound is one long row."""
    dataset = xr.Dataset({"y": (("trial", "time"), rows)}, {"time": np.arange(rows.shape[1]) / 2})
    chunks, table = (chunk_rows, rows.shape[1]), pd.DataFrame(rows).add_prefix("s")
    match path.name:
        case "a.zarr" | "shards.zarr" | "v2.zarr":
            encoding = {"chunks": chunks, "compressors": None}
            if path.name == "shards.zarr":
                encoding["shards"] = (2 * chunk_rows, rows.shape[1])
            with warnings.catch_warnings(action="ignore"):
                version = 2 if path.name == "v2.zarr" else 3
                dataset.to_zarr(path, mode="w", encoding={"y": encoding}, zarr_format=version)
        case "a.zip":
            folder = write(path.parent / "zipped" / "a.zarr", rows, chunk_rows)
            shutil.make_archive(path.with_suffix(""), "zip", folder)
        case "a.npy":
            np.save(path, rows)
        case "a.npz" | "deflated.npz":
            (np.savez if path.name == "a.npz" else np.savez_compressed)(path, y=rows)
        case "a.h5" | "chunks.h5":
            with h5py.File(path, "w") as file:
                file.create_dataset("y", data=rows, chunks=None if path.name == "a.h5" else chunks)
        case "a.nc":
            dataset.to_netcdf(path, engine="h5netcdf")
        case "a.mat":
            scipy.io.savemat(path, {"y": rows})
        case "a.csv" | "a.csv.gz":
            np.savetxt(path, rows, "%.9g", ",")
        case "a.parquet":
            table.to_parquet(path, row_group_size=64 * chunk_rows)
        case "a.feather":
            table.to_feather(path, chunksize=64 * chunk_rows)
        case "a.wav":
            soundfile.write(path, rows.ravel(), 8000, "FLOAT")
    return path


def assert_holds(opened, rows):
    np.testing.assert_array_equal(opened.values.astype("f4").reshape(rows.shape), rows)
