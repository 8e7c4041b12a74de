"""The hidden signals, against the formulas of the paper's section V."""

import math

import numpy as np
import pytest
import xarray as xr

import daskmra
from daskmra import DaskmraError

X = np.arange(-512, 512) / 32
OMEGA = np.arange(513) * np.pi / 16
CLEAN = {"noise_std": 0, "dtype": "float64", "seed": 0}


def gabor(x, carrier):
    return np.exp(-5 * x**2) * np.cos(carrier * x)


def zigzag(u):
    return sum(np.maximum(1 - abs(u - centre), 0) for centre in (-2, 0, 2))


IN_SPACE = {
    "f1": lambda x: 10.677 * gabor(x, 8),
    "f2": lambda x: 10.686 * gabor(x, 16),
    "f3": lambda x: 10.686 * gabor(x, 32),
    "f5": lambda x: 3.196 * np.exp(-0.04 * x**2) * np.cos(30 * x + 1.5 * x**2) * (abs(x) <= 8),
    "f8": lambda x: 0 * x,
}
IN_FREQUENCY = {
    "f4": lambda w: 4.455 * (np.sinc(0.2 * (w - 32)) + np.sinc(0.2 * (-w - 32))),
    # The box covers 31 bins on each side, and Parseval gives its height.
    "f6": lambda w: 32 / math.sqrt(62) * ((w >= 32) & (w <= 38)),
    "f7": lambda w: 2.589 * np.sqrt(zigzag(0.2 * (w + 40)) + zigzag(0.2 * (w - 40))),
}


def transform(rows):
    return np.fft.rfft(np.fft.ifftshift(rows, axes=-1)) / 32


@pytest.mark.parametrize("name", [*IN_SPACE, *IN_FREQUENCY])
def test_shape_and_constant(name):
    data = daskmra.simulate(name, 1)
    signal = data["true_signal"].values
    np.testing.assert_array_equal(data["x"], X)
    np.testing.assert_allclose(data["omega"], OMEGA)
    if name in IN_SPACE:
        np.testing.assert_allclose(signal, IN_SPACE[name](X), rtol=1e-3, atol=1e-9)
    else:
        expected = IN_FREQUENCY[name](OMEGA)
        np.testing.assert_allclose(transform(signal), expected, rtol=3e-4, atol=1e-6)
    assert np.mean(signal**2) == pytest.approx(0 if name == "f8" else 1)


def test_true_power_is_the_gabors_closed_form():
    lobes = np.exp(-((OMEGA - 16) ** 2) / 20) + np.exp(-((OMEGA + 16) ** 2) / 20)
    expected = (10.686 * math.sqrt(math.pi / 5) / 2 * lobes) ** 2
    power = daskmra.simulate("f2", 1)["true_power"]
    np.testing.assert_allclose(power, expected, rtol=3e-4, atol=1e-12)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 2e-3), ("float32", 3e-3)])
@pytest.mark.parametrize("name", ["f3", "f4"])
def test_a_named_signal_is_shifted_and_stretched_as_a_function_is(name, dtype, tolerance):
    # One seed gives every signal the same scales and shifts, which a Gaussian's rows reveal.
    options = CLEAN | {"max_shift": 3}
    bumps = daskmra.simulate(lambda x: np.exp(-(x**2)), 20, **options)["observations"].values
    scales = bumps.sum(axis=1, keepdims=True) / 32 / math.sqrt(math.pi)
    shifts = (bumps @ X / bumps.sum(axis=1))[:, None]
    rows = daskmra.simulate(name, 20, **options | {"dtype": dtype})["observations"].values
    assert rows.dtype == dtype
    if name in IN_SPACE:
        np.testing.assert_allclose(rows, IN_SPACE[name]((X - shifts) / scales), atol=tolerance)
    else:
        expected = scales * IN_FREQUENCY[name](scales * OMEGA) * np.exp(-1j * OMEGA * shifts)
        np.testing.assert_allclose(transform(rows)[:, :-1], expected[:, :-1], atol=tolerance)


@pytest.mark.parametrize("n_given", [64, 65])
@pytest.mark.parametrize("n_samples", [None, 101])
def test_samples_stand_for_the_function_they_came_from(n_given, n_samples):
    def lopsided(x):
        return np.exp(-((x - 0.4) ** 2)) * np.sin(3 * x)

    samples = lopsided((np.arange(n_given) - n_given // 2) * 0.15)
    options = CLEAN | {"dx": 0.15, "eta": 0.15}
    sampled = daskmra.simulate(list(samples), 30, n_samples=n_samples, **options)
    exact = daskmra.simulate(lopsided, 30, n_samples=n_samples or n_given, **options)
    np.testing.assert_allclose(sampled["true_signal"], lopsided(exact["x"]), atol=1e-7)
    np.testing.assert_allclose(sampled["observations"], exact["observations"], atol=1e-4)


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        ("f9", "signal must be one of 'f1'"),
        (None, "1-D array"),
        (np.eye(8), r"got shape \(8, 8\)"),
        ([[1, 2], [3]], "1-D array"),
        ([1j, 2, 3, 4], "real samples"),
        ([1, np.nan, 3, 4], "NaN or infinity"),
        (math.sin, "numpy.vectorize"),
        (lambda x: 1 if x > 0 else 0, "numpy.vectorize"),
        (lambda x: 1.0, "one finite real value for each"),
        (lambda x: np.exp(1j * x), "complex128"),
        (lambda x: x.astype(str), "one finite real value"),
        (lambda x: np.where(x == 0, np.inf, 0), "one finite real value"),
    ],
)
def test_an_unusable_signal_is_refused_at_once(signal, message):
    with pytest.raises(DaskmraError, match=message):
        daskmra.simulate(signal, 4)


def test_labelled_samples_keep_their_spacing():
    time = np.arange(64) * 0.002
    signal = xr.DataArray(np.exp(-(((time - 0.064) / 0.008) ** 2)), {"time": time})
    np.testing.assert_allclose(np.diff(daskmra.simulate(signal, 1, eta=0.1)["x"]), 0.002)


def test_samples_on_a_descending_coordinate_are_read_in_its_order():
    time = np.arange(64) * 0.002
    signal = xr.DataArray(np.exp(-(((time - 0.06) / 0.008) ** 2)), {"time": time})
    rising, falling = (daskmra.simulate(s, 1, eta=0.1, seed=0) for s in (signal, signal[::-1]))
    xr.testing.assert_allclose(falling, rising)
