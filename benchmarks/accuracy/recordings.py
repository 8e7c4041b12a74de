"""Observations made from real recordings, with a known stretch and known noise."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.signal import resample_poly

ECG_RATE = 360.0
_OVERSAMPLING = 16


def heartbeats(folder: Path) -> np.ndarray:
    with np.load(folder / "ecg_beats_mitdb100.npz") as file:
        return file["records"].astype(float)


def stretched_heartbeats(
    folder: Path, n_rows: int, *, reach: float, noise_std: float, seed: int
) -> xr.Dataset:
    """Return a beat drawn anew for each row, stretched by up to ±`reach`, shifted and noisy.

    `true_power` is the mean power spectrum of the beats before all that.
    """
    beats = heartbeats(folder)
    n_beats, length = beats.shape
    ends = np.linspace(beats[:, :8].mean(axis=1), beats[:, -8:].mean(axis=1), length, axis=1)
    beats = beats - ends
    fine = np.pad(resample_poly(beats, _OVERSAMPLING, 1, axis=1), ((0, 0), (1, 1)))

    random, n_samples = np.random.default_rng(seed), 2 * length
    scales = 1 + reach * random.uniform(-1, 1, (n_rows, 1))
    shifted = (np.arange(n_samples) - random.uniform(0, n_samples, (n_rows, 1))) % n_samples
    positions = ((shifted - length) / scales + length / 2) * _OVERSAMPLING + 1
    nearest = np.clip(np.rint(positions), 0, fine.shape[1] - 1).astype(np.intp)
    rows = fine[random.integers(n_beats, size=(n_rows, 1)), nearest].astype(np.float32)
    rows += noise_std * random.standard_normal(rows.shape, np.float32)

    true_power = np.mean(np.abs(np.fft.rfft(beats, n_samples) / ECG_RATE) ** 2, axis=0)
    return xr.Dataset(
        {"ecg": (("beat", "time"), rows, {"units": "mV"}), "true_power": ("frequency", true_power)},
        coords={"time": ("time", np.arange(n_samples) / ECG_RATE, {"units": "s"})},
    )
