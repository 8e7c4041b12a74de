"""The paper's estimator, from simulated rows and from exact means."""

from functools import cache

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import daskmra
from daskmra import DaskmraWarning
from tests.inversion.truth import ORDERS, PAPER_ETA, dilated_mean, error, peak, summary_with

GIVEN = {"method": "paper", "eta": PAPER_ETA, "noise_std": 8}
BINS = np.arange(129.0)
# Of a separate NumPy implementation, at 2¹² and 2¹⁶ rows, as means of three runs.
REFERENCE_ERRORS = {"f1": (0.29, 0.17), "f3": (0.30, 0.18), "f4": (0.39, 0.24)}


@cache
def simulated(signal, count=2**12, **options):
    return daskmra.summarize(daskmra.simulate(signal, count, seed=1, **options))


@pytest.mark.parametrize("signal", REFERENCE_ERRORS)
def test_error_in_the_papers_setting(signal):
    result = daskmra.unbias(simulated(signal), **GIVEN)
    # At this size one run scatters by about a tenth of its error.
    expected = pytest.approx(REFERENCE_ERRORS[signal][0], rel=0.3)
    assert error(result["power"], result["true_power"]) == expected
    assert result["power"].min() >= 0


@pytest.mark.parametrize("signal", REFERENCE_ERRORS)
def test_error_with_sixteen_times_the_rows(signal):
    # Given the dilations, the mean of noisy periodograms is a noncentral χ², and is drawn as one.
    clean, count = simulated(signal, noise_std=0), 2**16
    summary, errors = clean.copy(deep=True).assign(n_observations=count), []
    for seed in range(3):
        random = np.random.default_rng(seed)
        sums = random.noncentral_chisquare(2 * count, count * clean["mean_power"] / 32)
        summary["mean_power"].values[:] = 32 * sums / count
        errors.append(error(daskmra.unbias(summary, **GIVEN)["power"], clean["true_power"]))
    assert np.mean(errors) < 1.15 * REFERENCE_ERRORS[signal][1]


def test_the_noisy_estimator_is_the_papers_formula():
    summary, bins = simulated("f3"), np.arange(513)
    excess, width = summary["mean_power"].values - 64, 5 * (4 / 2**12) ** (1 / 6) * 16 / np.pi
    smoothed, slope = (gaussian_filter1d(excess, width, order=n, mode="mirror") for n in (0, 1))
    data = 3 * smoothed + bins * slope
    # Here C₀ = 1/3, C₁ = 1 and C₂ = 2/3, and (I − L_C₀)⁻¹ is a geometric series.
    series = sum(c**3 * np.interp(c * bins, bins, data) for c in 2 / 3 ** np.arange(1, 8))
    assert error(daskmra.unbias(summary, **GIVEN)["power"], np.maximum(series, 0)) < 0.03


@pytest.mark.parametrize("normalization", ORDERS)
def test_noise_free_estimator(normalization):
    summary = simulated("f2", 2**14, n_samples=128, noise_std=0, normalization=normalization)
    result = daskmra.unbias(summary, **GIVEN | {"noise_std": 0}, normalization=normalization)
    assert error(result["power"], result["true_power"]) < 0.06
    assert error(result["smoothed_power"], result["true_power"]) > 0.4


def test_the_error_of_an_exact_mean_falls_as_the_square_of_the_width():
    power = peak(40, 6)
    summary = summary_with(dilated_mean(power, BINS, PAPER_ETA) + 256)
    options = GIVEN | {"noise_std": 1}
    wide, narrow = (
        error(
            daskmra.unbias(summary, smoothing=bins * np.pi / 128, **options)["power"], power(BINS)
        )
        for bins in (1, 0.5)
    )
    assert wide / narrow == pytest.approx(4, rel=0.1)


def test_without_dilation_it_is_the_mean_less_the_floor():
    summary = simulated("f2", n_samples=128, eta=0, noise_std=2)
    result = daskmra.unbias(summary, **GIVEN | {"eta": 0, "noise_std": 2}, smoothing=0)
    expected = np.maximum(summary["mean_power"] - 2**2 * 128 / 32**2, 0)
    np.testing.assert_allclose(result["power"], expected, atol=1e-10)
    assert error(result["power"], result["true_power"]) < 0.05


def test_noise_is_learned_from_the_tail():
    result = daskmra.unbias(simulated("f3"), **GIVEN | {"noise_std": None})
    assert result["noise_std"] == pytest.approx(8, rel=0.004)
    np.testing.assert_allclose(result["noise_power"], 64, rtol=0.008)
    assert error(result["power"], daskmra.unbias(simulated("f3"), **GIVEN)["power"]) < 0.03


@pytest.mark.parametrize(("eta", "normalization"), [(PAPER_ETA, "linf"), (0.2, "l2")])
def test_eta_is_learned_from_a_nearly_exact_mean(eta, normalization):
    # The peak is narrow: under a broad one, η/2 and η/3 fit the mean as well as η does.
    power = peak(32, 3)
    summary = summary_with(dilated_mean(power, BINS, eta, ORDERS[normalization]) + 0.5)
    result = daskmra.unbias(summary, method="paper", normalization=normalization)
    assert result["eta"] == pytest.approx(eta, abs=0.01)
    assert error(result["power"], power(BINS)) < 0.1


def test_a_warning_when_every_start_ends_on_a_bound():
    with pytest.warns(DaskmraWarning, match="do not identify η"):
        result = daskmra.unbias(summary_with(peak(32, 3)(BINS) + 0.5), method="paper")
    assert result["eta_unidentified"]
    assert result["eta"] == pytest.approx(0.05, abs=0.035)


def test_the_signal_itself_where_its_transform_is_positive():
    # The root magnifies the noise where there is no signal, so there is less than in the paper.
    summary, truth = simulated("f3", noise_std=2), daskmra.simulate("f3", 1)["true_signal"]
    options = GIVEN | {"noise_std": 2, "positive_transform": True}
    result = daskmra.unbias(summary, **options)
    np.testing.assert_array_equal(result["x"], truth["x"])
    assert error(result["signal"], truth) < 0.35
    assert error(daskmra.unbias(summary, **options | {"eta": 0})["signal"], truth) > 0.7


@pytest.mark.parametrize("n_samples", [128, 129])
def test_an_exact_spectrum_gives_the_exact_signal(n_samples):
    data = daskmra.simulate("f3", 8, n_samples=n_samples, eta=0, noise_std=0, dtype="f8", seed=0)
    result = daskmra.estimate(data, method="paper", eta=0, noise_std=0, positive_transform=True)
    np.testing.assert_allclose(result["signal"], data["true_signal"], atol=1e-5)
