"""The four functions, their data, and what each must answer."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

import daskmra
from daskmra.rows import BLOCK_BYTES

# Seconds that a client waits with no workers.
TIMEOUT = 3.0
# Each chunk of the summary's store is a task. It repeats a few rows of its own, and so is small.
N_CHUNKS, DISTINCT_ROWS, N_SAMPLES = 16, 8, 1024
REPEATS = BLOCK_BYTES // (4 * N_SAMPLES * DISTINCT_ROWS)
PULSE_SAMPLES, N_TO_RECOVER, N_TO_ALIGN, TRACE_SAMPLES = 32, 1100, 4096, 2**21 + 2**18


@dataclass(frozen=True)
class Job:
    """A call on the store at a URL, given the folder of the data and that of the run.

    Attributes:
        delay: Seconds for each chunk, so that a run outlasts a few saves of its checkpoint.
    """

    call: Callable[[str, Path, Path], xr.Dataset]
    delay: float


def _summarize(url: str, data: Path, run: Path) -> xr.Dataset:
    return daskmra.summarize(f"{url}/noise.zarr", checkpoint=run / "checkpoint", timeout=TIMEOUT)


def _recover_signal(url: str, data: Path, run: Path) -> xr.Dataset:
    return daskmra.recover_signal(f"{url}/few.zarr", checkpoint=run / "checkpoint", timeout=TIMEOUT)


def _align(url: str, data: Path, run: Path) -> xr.Dataset:
    return daskmra.align(f"{url}/many.zarr", data / "waveform.nc")


def _find_events(url: str, data: Path, run: Path) -> xr.Dataset:
    return daskmra.find_events(f"{url}/trace.zarr", waveform=_pulses(1.0, 0.0), timeout=TIMEOUT)


JOBS = {
    "summarize": Job(_summarize, delay=0.4),
    "recover_signal": Job(_recover_signal, delay=0.0),
    "align": Job(_align, delay=0.05),
    "find_events": Job(_find_events, delay=0.05),
}


def _pulses(scales: np.ndarray | float, shifts: np.ndarray | float) -> np.ndarray:
    x = (np.linspace(-6, 6, PULSE_SAMPLES) - shifts) / scales
    return (1 + x) * np.exp(-(x**2))


def write_data(folder: Path, random: np.random.Generator) -> np.ndarray:
    """Write the stores and the waveform, and return the summary's mean power by plain NumPy."""

    def write(name: str, values: np.ndarray, length: int) -> None:
        chunks = (length, *values.shape[1:])
        zarr.create_array(folder / name, data=values.astype("f4"), chunks=chunks)

    # Each chunk has its own level, so that one counted in another's place would show.
    levels = np.linspace(1, 2, N_CHUNKS)[:, None, None]
    distinct = (levels * random.normal(size=(N_CHUNKS, DISTINCT_ROWS, N_SAMPLES))).astype("f4")
    length = REPEATS * DISTINCT_ROWS
    shape, chunks = (N_CHUNKS * length, N_SAMPLES), (length, N_SAMPLES)
    noise = zarr.create_array(folder / "noise.zarr", shape=shape, chunks=chunks, dtype="f4")
    for index, rows in enumerate(distinct):
        noise.blocks[index] = np.tile(rows, (REPEATS, 1))

    scales, shifts = random.uniform([[0.85], [-2]], [[1.15], [2]], (N_TO_ALIGN, 2, 1)).swapaxes(
        0, 1
    )
    rows = _pulses(scales, shifts) + random.normal(0, 0.1, (N_TO_ALIGN, PULSE_SAMPLES))
    write("few.zarr", rows[:N_TO_RECOVER], 512)
    write("many.zarr", rows, 256)
    daskmra.save(daskmra.recover_signal(rows[:200]), folder / "waveform.nc")

    trace = random.normal(0, 0.2, TRACE_SAMPLES)
    for start in range(1000, TRACE_SAMPLES - 2000, 2000):
        trace[start + random.integers(1000) :][:PULSE_SAMPLES] += _pulses(1.0, 0.0)
    write("trace.zarr", trace, 2**18)
    return (abs(np.fft.rfft(distinct.astype(float))) ** 2).mean(axis=(0, 1))


def is_right_summary(summary: xr.Dataset, power: np.ndarray) -> bool:
    is_complete = summary["n_observations"] == N_CHUNKS * DISTINCT_ROWS * REPEATS
    return bool(is_complete) and np.allclose(summary["mean_power"], power, rtol=1e-5, atol=0)
