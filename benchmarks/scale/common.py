"""Stores to measure on, and timing."""

import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

import daskmra

N_SAMPLES, CHUNK_ROWS = 1024, 4096
CHUNKS_IN_A_GIB = 64
N_DISTINCT = 4


def distinct_rows() -> NDArray[np.float32]:
    """Return the rows that every store repeats."""
    return daskmra.simulate("f3", N_DISTINCT * CHUNK_ROWS, seed=0)["observations"].values


def store(folder: Path, gib: int, codec: str = "raw", dtype: str = "f4") -> Path:
    """Return a store of as many rows as make `gib` in float32, writing it if it is not there."""
    path = folder / f"{gib}gib-{codec}-{dtype}.zarr"
    if path.exists():
        return path
    partial = path.with_suffix(".partial")
    rows = (distinct_rows() * (100 if dtype == "i2" else 1)).astype(dtype)
    dataset = xr.Dataset({"y": (("row", "x"), rows)}, {"x": np.arange(N_SAMPLES, dtype=float)})
    compressors = None if codec == "raw" else zarr.codecs.ZstdCodec()
    encoding = {"y": {"chunks": (CHUNK_ROWS, N_SAMPLES), "compressors": compressors}}
    dataset.to_zarr(partial, mode="w", encoding=encoding, consolidated=False)
    n_chunks = gib * CHUNKS_IN_A_GIB
    zarr.open_array(partial / "y").resize((n_chunks * CHUNK_ROWS, N_SAMPLES))
    contents = [chunk_file(partial, i).read_bytes() for i in range(N_DISTINCT)]
    for i in range(N_DISTINCT, n_chunks):
        chunk_file(partial, i).parent.mkdir()
        with chunk_file(partial, i).open("wb") as file:
            file.write(contents[i % N_DISTINCT])
            file.flush()
            os.fsync(file.fileno())
            if hasattr(os, "posix_fadvise"):
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return partial.rename(path)


def chunk_file(path: Path, index: int) -> Path:
    return path / "y" / "c" / str(index) / "0"


def check(mean_power: NDArray[np.float64]) -> None:
    """Stop unless this is the mean periodogram of the stores, by plain NumPy."""
    expected = (np.abs(np.fft.rfft(distinct_rows().astype(float))) ** 2).mean(axis=0)
    np.testing.assert_allclose(mean_power, expected, rtol=1e-4)


def median_seconds(cases: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Time the cases in turn. On a shared host, a best time would favour the shortest cases."""
    seconds: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(rounds):
        for name, case in cases.items():
            began = time.perf_counter()
            case()
            seconds[name].append(time.perf_counter() - began)
    return {name: float(np.median(spent)) for name, spent in seconds.items()}
