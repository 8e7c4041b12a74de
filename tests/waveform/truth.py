"""Rows made from a formula, without the package's simulator."""

from pathlib import Path

import numpy as np

# Recovered from observe(1500), and kept to show that old files stay readable.
STORED = Path(__file__).parents[1] / "stored" / "waveform-1.nc"
N = 64
X = np.arange(N) - N // 2.0


def pulse(x):
    """Unlike its reversal and its negative."""
    return 3 * np.exp(-0.5 * ((x + 1.5) / 2.2) ** 2) - 1.8 * np.exp(-0.5 * ((x - 3.5) / 3) ** 2)


def copies(scales, shifts, exponent=0.0):
    x = (X - shifts[:, None] + N / 2) % N - N / 2
    return scales[:, None] ** exponent * pulse(x / scales[:, None])


def observe(count, *, noise_std=0.5, exponent=0.0, draw=None, seed=0):
    random = np.random.default_rng(seed)
    scales = random.uniform(0.65, 1.35, count) if draw is None else draw(random, count)
    rows = copies(scales, random.uniform(0, N, count), exponent)
    return rows + noise_std * random.standard_normal(rows.shape)


def error(signal):
    """The relative error against the formula, at the best of many shifts."""
    moved = pulse(X - np.arange(-8, 8, 0.02)[:, None])
    return np.linalg.norm(moved - np.asarray(signal), axis=1).min() / np.linalg.norm(pulse(X))
