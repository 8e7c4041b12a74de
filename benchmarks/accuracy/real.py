"""Run the command line on real recordings: python -m benchmarks.accuracy.real FOLDER"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import daskmra
from benchmarks.accuracy.recordings import ECG_RATE, stretched_heartbeats
from benchmarks.accuracy.trials import relative_error

_REACH, _NOISE_STD = 0.35, 0.6


def _estimate(*arguments: object) -> dict:
    command = [sys.executable, "-m", "daskmra", "estimate", "--json", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _report(name: str, scalars: dict, detail: str) -> None:
    eta = f"{scalars['eta']:.3f} ± {scalars.get('eta_std', np.nan):.3f}"
    print(f"{name}: η = {eta}; {detail}; {len(scalars['warnings'])} warnings")


def _padded_eta(records: np.ndarray, n_samples: int) -> float:
    padded = np.pad(np.nan_to_num(records), ((0, 0), (0, n_samples - records.shape[1])))
    return float(daskmra.estimate(padded)["eta"])


def main(folder: Path, work: Path) -> None:
    beats = folder / "ecg_beats_mitdb100.npz"
    scalars = _estimate(beats, "--sample-rate", ECG_RATE, "-o", work / "beats.nc")
    result = xr.load_dataset(work / "beats.nc")
    distance = relative_error(result["power"], result["mean_power"])
    _report("heartbeats as recorded", scalars, f"{distance:.3f} from their mean")

    store = work / "stretched.zarr"
    stretched = stretched_heartbeats(folder, 2**15, reach=_REACH, noise_std=_NOISE_STD, seed=1)
    stretched.chunk(beat=4096).to_zarr(store, consolidated=False)
    for method in ("adaptive", "paper"):
        scalars = _estimate(store, "--workers", 2, "--method", method, "-o", work / f"{method}.nc")
        result = xr.load_dataset(work / f"{method}.nc")
        raw = relative_error(result["mean_power"] - result["noise_power"], result["true_power"])
        errors = "error {relative_error:.3f}, uncorrected {uncorrected_error:.3f}".format(**scalars)
        errors += f", or {raw:.3f} unsmoothed"
        _report(f"heartbeats stretched by η = {_REACH / np.sqrt(3):.3f}, {method}", scalars, errors)

    strides = folder / "gait_strides.npz"
    lengths = np.load(strides)["length"]
    spread = f"lengths spread by {lengths.std() / lengths.mean():.3f}"
    _report("gait strides", _estimate(strides, "--zero-pad"), spread)

    for name in ("theta", "finch", "saccades"):
        with np.load(folder / f"{name}.npz") as file:
            records, rate, scale = file["records"], float(file["fs"]), file["scale"]
        store = work / f"{name}.zarr"
        daskmra.convert(records, store, sample_rate=rate)
        scalars = _estimate(store, "--zero-pad", "--workers", 2)
        _report(name, scalars, f"scales spread by {scale.std():.3f}")

    theta = np.load(folder / "theta.npz")["records"]
    parts = {"all": theta, "first half": theta[:227], "second half": theta[227:]}
    for name, records in parts.items():
        etas = [_padded_eta(records, n_samples) for n_samples in range(90, 211, 10)]
        print(f"theta, {name}, padded to 90, 100, … 210: η from {min(etas):.3f} to {max(etas):.3f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
