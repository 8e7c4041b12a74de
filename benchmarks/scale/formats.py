"""Peak memory of reading each lazy format, at one size and at ten times that."""

import argparse
import json
import tempfile
import warnings
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import edfio
import hdf5storage
import mne
import numpy as np
import pandas as pd
import pynwb
import scipy.io
from numpy.typing import NDArray

from benchmarks.scale.growth import python

# Enough for the compiled loop at both sizes, since Numba takes memory of its own.
N_TRIALS, N_CHANNELS, N_SAMPLES, RATE = 4096, 8, 1024, 256
NAMES = [f"E{i}" for i in range(N_CHANNELS)]

Trials = NDArray[np.float32]

# Trials go through the pass. A continuous recording is read through, a stretch at a time.
MEASURE = """
import json, re, sys, dask, daskmra
with dask.config.set(num_workers=2):
    opened = daskmra.open_observations(sys.argv[1])
    if opened.dims[0] == "channel":
        opened.data.max().compute()
    else:
        daskmra.summarize(opened)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
print(json.dumps([opened.size, peak]))
"""


def continuous(trials: Trials) -> Trials:
    return trials.reshape(N_CHANNELS, -1)


def eeglab(path: Path, trials: Trials) -> None:
    trials.swapaxes(1, 2).tofile(path.with_suffix(".fdt"))
    sizes = {"trials": len(trials), "nbchan": N_CHANNELS, "pnts": N_SAMPLES, "srate": RATE}
    fields = {"data": path.with_suffix(".fdt").name, "xmin": 0.0, **sizes}
    scipy.io.savemat(path, {"EEG": fields}, appendmat=False)


def fif(path: Path, trials: Trials) -> None:
    mne.EpochsArray(trials, mne.create_info(NAMES, RATE, "eeg")).save(path)


def edf(path: Path, trials: Trials) -> None:
    rows = zip(NAMES, continuous(trials), strict=True)
    edfio.Edf([edfio.EdfSignal(row, RATE, label=name) for name, row in rows]).write(path)


def wfdb_record(path: Path, trials: Trials) -> None:
    (1000 * continuous(trials).T).astype("<i2").tofile(path.with_suffix(".dat"))
    lines = [f"{path.stem}.dat 16 1000 16 0 0 0 0 {name}\n" for name in NAMES]
    path.write_text(
        f"{path.stem} {N_CHANNELS} {RATE} {trials.size // N_CHANNELS}\n{''.join(lines)}"
    )


def nwb(path: Path, trials: Trials) -> None:
    file = pynwb.NWBFile("noise", "a", datetime(2020, 1, 1, tzinfo=UTC))
    sweeps = trials.reshape(-1, N_SAMPLES).T
    file.add_acquisition(pynwb.TimeSeries(name="y", data=sweeps, unit="V", rate=float(RATE)))
    with pynwb.NWBHDF5IO(path, "w") as stream:
        stream.write(file)


def matlab(path: Path, trials: Trials) -> None:
    hdf5storage.savemat(str(path), {"trials": list(trials)}, store_python_metadata=False)


def parquet(path: Path, trials: Trials) -> None:
    frame = pd.DataFrame(trials.reshape(-1, N_SAMPLES)).add_prefix("s")
    frame.to_parquet(path, row_group_size=4096)


WRITERS: dict[str, tuple[str, Callable[[Path, Trials], None]]] = {
    "EEGLAB": ("a.set", eeglab),
    "FIF": ("a-epo.fif", fif),
    "EDF": ("a.edf", edf),
    "WFDB": ("a.hea", wfdb_record),
    "NWB": ("a.nwb", nwb),
    "MATLAB": ("a.mat", matlab),
    "Parquet": ("a.parquet", parquet),
}


def peak_of(name: str, n_trials: int, folder: Path) -> float:
    file_name, write = WRITERS[name]
    trials = np.random.default_rng(0).standard_normal((n_trials, N_CHANNELS, N_SAMPLES), np.float32)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
            write(Path(scratch, file_name), trials)
        n_values, peak = json.loads(python("-c", MEASURE, Path(scratch, file_name)))
    assert n_values == trials.size
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the files are written, and then removed")
    parser.add_argument("--only", nargs="+", choices=WRITERS, default=list(WRITERS))
    arguments = parser.parse_args()
    for name in arguments.only:
        small, large = (peak_of(name, n * N_TRIALS, arguments.folder) for n in (1, 10))
        print(f"| {name} | {small:.0f} MiB | {large:.0f} MiB | {large / small:.2f} |", flush=True)


if __name__ == "__main__":
    main()
