"""The paper's method on records with offsets, drifts and coloured noise."""

import numpy as np
import pytest
import scipy.signal

import daskmra
from tests.inversion.truth import error

N_ROWS, N_SAMPLES, DX = 2**13, 128, 1 / 32
# The peak is under two bins wide, and the width rule would flatten it.
OPTIONS = {"method": "paper", "eta": 0.2, "dx": DX, "smoothing": 0.5}
RAMP = np.linspace(-1, 1, N_SAMPLES)


@pytest.fixture(scope="module")
def clean():
    data = daskmra.simulate("f2", N_ROWS, n_samples=N_SAMPLES, eta=0.2, noise_std=0, seed=0)
    return data["observations"].values, data["true_power"].values


@pytest.fixture(scope="module")
def white():
    return np.random.default_rng(0).normal(size=(2, N_ROWS, N_SAMPLES))


def trends(detrend):
    offsets, drifts = np.random.default_rng(1).normal(20, 10, (2, N_ROWS, 1))
    return offsets + drifts * RAMP * (detrend == "linear")


@pytest.mark.parametrize("detrend", ["constant", "linear"])
def test_what_detrending_takes_from_a_flat_spectrum_is_restored(detrend):
    options = OPTIONS | {"eta": 0, "noise_std": 1, "smoothing": 0}
    # A spike at each sample in turn has exactly the covariance of white noise.
    rows = np.eye(N_SAMPLES) * (2 * N_SAMPLES) ** 0.5 + trends(detrend)[:N_SAMPLES]
    result = daskmra.estimate(rows, detrend=detrend, **options)
    np.testing.assert_allclose(result["power"], N_SAMPLES * DX**2, rtol=1e-9)


@pytest.mark.parametrize("detrend", ["constant", "linear"])
def test_detrending_gives_the_answer_of_records_without_trends(clean, white, detrend):
    rows = clean[0] + 2 * white[0]
    result = daskmra.estimate(rows + trends(detrend), detrend=detrend, **OPTIONS)
    assert error(result["power"], daskmra.estimate(rows, **OPTIONS)["power"]) < 0.02
    assert error(result["power"], clean[1]) < 0.15
    assert result["noise_std"] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("detrend", [None, "constant", "linear"])
def test_coloured_noise_is_taken_from_its_recordings(clean, white, detrend):
    noise, quiet = scipy.signal.lfilter([2], [1, -0.8], white) + (trends(detrend) if detrend else 0)
    options = OPTIONS | {"detrend": detrend}
    measured = daskmra.estimate(clean[0] + noise, noise=quiet, **options)
    assert error(measured["power"], clean[1]) < 0.15
    assert error(daskmra.estimate(clean[0] + noise, **options)["power"], clean[1]) > 0.3
