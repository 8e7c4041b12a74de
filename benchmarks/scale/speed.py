"""The pass beside xrft, plain dask.array and the floor, on 1 GiB with a warm cache.

The floor is the fastest read alone plus the fastest FFT alone. zarrs and TensorStore compete for
the read if they are installed. The pass is also timed with no screen for
artefacts, and on as many rows of int16 that are detrended.
"""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import dask
import dask.array as da
import numcodecs
import numpy as np
import scipy.fft
import xarray as xr
import zarr

import daskmra
from benchmarks.scale import common
from benchmarks.scale.common import CHUNK_ROWS, CHUNKS_IN_A_GIB, N_SAMPLES

THREADS = 2
Cases = dict[str, Callable[[], object]]


def in_threads(work: Callable[[range], object]) -> None:
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(work, [range(i, CHUNKS_IN_A_GIB, THREADS) for i in range(THREADS)]))


def read_files(path: Path, codec: str, chunks: range) -> None:
    # A buffer that stays in the cache is the quickest way through an uncompressed file.
    content = np.empty(2**19 if codec == "raw" else 2**25, np.uint8)
    values = np.empty((CHUNK_ROWS, N_SAMPLES), np.float32)
    for index in chunks:
        with common.chunk_file(path, index).open("rb", buffering=0) as file:
            while size := file.readinto(content):
                if codec == "zstd":
                    numcodecs.Zstd().decode(content[:size], values)


def read_rows(read: Callable[[slice], object], chunks: range) -> None:
    for index in chunks:
        read(slice(index * CHUNK_ROWS, (index + 1) * CHUNK_ROWS))


def readers(path: Path, codec: str) -> Cases:
    by_rows = {"Zarr": zarr.open_array(path / "y", mode="r").__getitem__}
    if find_spec("zarrs"):
        import zarrs  # noqa: F401 (registers its pipeline)

        with zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"}):
            by_rows["zarrs"] = zarr.open_array(path / "y", mode="r").__getitem__
    if find_spec("tensorstore"):
        import tensorstore

        array = tensorstore.open({"driver": "zarr3", "kvstore": f"file://{path}/y"}).result()
        by_rows["TensorStore"] = lambda rows: array[rows].read().result()
    work = {name: partial(read_rows, read) for name, read in by_rows.items()}
    work["plain files"] = partial(read_files, path, codec)
    return {f"read: {name}": partial(in_threads, each) for name, each in work.items()}


def transforms() -> Cases:
    block = common.distinct_rows()[:CHUNK_ROWS]

    def transform(tile_rows: int, chunks: range) -> None:
        for _ in chunks:
            for start in range(0, CHUNK_ROWS, tile_rows):
                scipy.fft.rfft(block[start : start + tile_rows])

    return {f"FFT: {n} rows": partial(in_threads, partial(transform, n)) for n in (64, 128, 256)}


def by_xrft(path: Path) -> object:
    import xrft

    rows = xr.open_zarr(path, consolidated=False)["y"]
    return xrft.power_spectrum(rows, dim="x", real_dim="x").mean("row").compute()


def by_dask(path: Path) -> object:
    return (abs(da.fft.rfft(da.from_zarr(str(path / "y")))) ** 2).mean(axis=0).compute()


def measure(path: Path, codec: str, rounds: int) -> None:
    common.check(daskmra.summarize(path)["mean_power"].values)
    rivals = {"xrft": partial(by_xrft, path), "dask.array": partial(by_dask, path)}
    integers = common.store(path.parent, 1, codec, "i2")
    cases = {
        "daskmra": partial(daskmra.summarize, path),
        "with no screen": partial(daskmra.summarize, path, keep_outliers=True),
        "int16, detrended": partial(daskmra.summarize, integers, detrend="linear"),
        **rivals,
    }
    seconds = common.median_seconds(cases | readers(path, codec) | transforms(), rounds)
    fft = min(spent for name, spent in seconds.items() if name.startswith("FFT"))
    reads = {name: spent for name, spent in seconds.items() if name.startswith("read")}
    seconds["floor"] = fft + min(reads.values())
    del reads["read: plain files"]
    seconds["floor by a library"] = fft + min(reads.values())
    print(f"\n{codec:20}seconds  / daskmra  daskmra /")
    for name, spent in seconds.items():
        ratio = spent / seconds["daskmra"]
        print(f"{name:20}{spent:7.3f}{ratio:11.2f}{1 / ratio:11.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the stores are kept")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="xrft")
    with dask.config.set(scheduler="threads", num_workers=THREADS):
        for codec in ("raw", "zstd"):
            path = common.store(arguments.folder.resolve(), 1, codec)
            measure(path, codec, arguments.rounds)


if __name__ == "__main__":
    main()
