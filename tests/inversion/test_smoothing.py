"""The smoothed mean, and the rule for its width."""

import numpy as np
import pytest

import daskmra
from daskmra.inversion.smoothing import smooth
from tests.inversion.truth import summary_with


@pytest.mark.parametrize("n_samples", [128, 127])
@pytest.mark.parametrize("width", [2.0, 7.5])
def test_smoothing_is_convolution_with_a_gaussian(n_samples, width):
    two_sided = abs(np.fft.fft(np.random.default_rng(0).normal(size=n_samples))) ** 2
    bins, others = np.arange(n_samples // 2 + 1), np.arange(-n_samples, 2 * n_samples)
    gaps = bins[:, None] - others
    kernel = np.exp(-0.5 * (gaps / width) ** 2) / (width * np.sqrt(2 * np.pi))
    smoothed, slope = smooth(two_sided[bins], n_samples, width)
    periodic = two_sided[others % n_samples]
    np.testing.assert_allclose(smoothed, kernel @ periodic, atol=1e-5)
    np.testing.assert_allclose(slope, (-gaps / width**2 * kernel) @ periodic, atol=1e-5)


def test_no_width_leaves_the_spectrum_and_gives_its_derivative():
    phase = 2 * np.pi * 5 / 64 * np.arange(33)
    smoothed, slope = smooth(2 + np.cos(phase), 64, 0)
    np.testing.assert_allclose(smoothed, 2 + np.cos(phase))
    np.testing.assert_allclose(slope, -phase[1] * np.sin(phase), atol=1e-12)


def fit(sigma, count, *, gain=1.0, dx=1 / 32, **options):
    """Unbias the exact mean of undilated f2, in other units if asked."""
    unit = (gain * 32 * dx) ** 2
    mean = unit * (daskmra.simulate("f2", 1)["true_power"].values + 32 * sigma**2)
    options |= {"method": "paper", "eta": 0, "noise_std": gain * sigma * 32**0.5}
    return daskmra.unbias(summary_with(mean, count, dx), **options)


@pytest.mark.parametrize(("sigma", "count"), [(2**0.5, 2**12), (2**0.5, 2**20), (0.5, 100)])
def test_width_in_the_papers_units(sigma, count):
    assert fit(sigma, count)["smoothing"] == pytest.approx(5 * (sigma**4 / count) ** (1 / 6))


@pytest.mark.parametrize(("gain", "dx"), [(1e-6, 1 / 32), (1, 1e-5), (3e4, 60)])
def test_width_is_free_of_units(gain, dx):
    usual, other = fit(1, 4096), fit(1, 4096, gain=gain, dx=dx)
    assert other["smoothing"] * dx == pytest.approx(float(usual["smoothing"]) / 32)
    np.testing.assert_allclose(other["power"] / (gain * 32 * dx) ** 2, usual["power"], atol=1e-9)


@pytest.mark.parametrize(
    ("sigma", "count", "width"),
    [
        (0, 4096, 0),
        (1e-6, 4096, 0.5 * np.pi / 16),
        (1e3, 2**24, 5 * (64**2 / 2**24) ** (1 / 6)),
        (1e3, 8, 513 / 8 * np.pi / 16),
    ],
    ids=["no noise", "floor of half a bin", "next to no signal", "cap of an eighth of the bins"],
)
def test_width_has_a_floor_and_a_cap(sigma, count, width):
    assert fit(sigma, count)["smoothing"] == pytest.approx(width)


def test_a_given_width_is_in_units_of_omega():
    result = fit(1, 4096, smoothing=3)
    # The peak of f2's spectrum is a Gaussian of variance 5, and variances add.
    variance, omega = 5 + 3**2, result["omega"].values
    expected = 32 * np.pi * np.exp(-((omega - 16) ** 2) / (2 * variance))
    expected /= np.sqrt(2 * np.pi * variance)
    np.testing.assert_allclose(result["smoothed_power"], expected, atol=2e-3)
    assert result["smoothing"] == 3
