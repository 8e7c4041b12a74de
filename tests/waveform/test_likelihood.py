from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from scipy.special import logsumexp

from daskmra.dilations import Dilations
from daskmra.waveform.grid import Grid
from daskmra.waveform.guide import Guide
from daskmra.waveform.likelihood import Model, spectra_of
from daskmra.waveform.passes import Selection
from daskmra.waveform.prior import Frame
from daskmra.waveform.scaling import Rescaling
from daskmra.waveform.shapes import Stretcher, aligned, filtered, stretched
from tests.waveform.truth import N, X, copies, observe, pulse

ETA, NOISE_STD = 0.2, 1.5
NUISANCES = [(0.3, None), (0, "linear"), (0.3, "linear")]


def model_of(
    distribution="uniform", normalization="linf", noise_std=NOISE_STD, gain_std=0, detrend=None
):
    power = abs(np.fft.rfft(pulse(X))) ** 2
    guide = Guide.of(
        N,
        power,
        power,
        np.full(power.size, N * noise_std**2),
        eta=ETA,
        eta_std=0.01,
        gain_std=gain_std,
        detrend=detrend,
        dilations=Dilations.of(distribution, normalization),
    )
    signal = pulse(X) / guide.unit
    return Model(signal, ETA, Grid.resolving(signal, ETA, guide), guide)


@pytest.mark.parametrize(("normalization", "exponent"), [("linf", 0), ("l2", -0.5), ("l1", -1)])
def test_the_likelihood_is_the_plain_sum_over_copies(normalization, exponent):
    model, rows = model_of(normalization=normalization), observe(7, noise_std=NOISE_STD)
    grid, terms = model.grid, []
    for deviation, share, count in zip(
        grid.deviations, grid.probabilities, grid.n_shifts, strict=True
    ):
        shown = copies(np.full(count, 1 + ETA * deviation), np.arange(count) * N / count, exponent)
        shown -= shown.mean(axis=1, keepdims=True)
        fits = (rows @ shown.T - (shown**2).sum(axis=1) / 2) / NOISE_STD**2
        terms.append(logsumexp(fits, axis=1) + np.log(share / count))
    for with_gradient in (True, False):
        found = model.weigh(spectra_of(rows, model.guide), with_gradient=with_gradient)
        assert found.log_likelihood == pytest.approx(logsumexp(terms, axis=0).sum(), rel=1e-3)


@pytest.mark.parametrize(("gain_std", "detrend"), NUISANCES)
def test_gain_and_drift_are_integrated_out(gain_std, detrend):
    model = model_of(gain_std=gain_std, detrend=detrend)
    rows, grid = 1.3 * observe(7, noise_std=NOISE_STD), model.grid
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    gains, terms = (1 + gain_std * nodes)[:, None, None], []
    for deviation, share, count in zip(
        grid.deviations, grid.probabilities, grid.n_shifts, strict=True
    ):
        shown = copies(np.full(count, 1 + ETA * deviation), np.arange(count) * N / count)
        shown = scipy.signal.detrend(shown, type=detrend or "constant")
        fits = (gains * rows @ shown.T - gains**2 * (shown**2).sum(axis=1) / 2) / NOISE_STD**2
        odds = share / count * weights[:, None, None] / weights.sum()
        terms.append(logsumexp(fits, axis=(0, 2), b=odds))
    found = model.weigh(spectra_of(rows + (5 * X if detrend else 0), model.guide))
    assert found.log_likelihood == pytest.approx(logsumexp(terms, axis=0).sum(), rel=5e-3)


@pytest.mark.parametrize(("gain_std", "detrend"), [(0, None), *NUISANCES])
def test_the_gradient_is_the_slope_of_the_likelihood(gain_std, detrend):
    model = model_of(gain_std=gain_std, detrend=detrend)
    # Away from the summit, where the slope would be lost in rounding.
    model = replace(model, signal=model.signal[::-1])
    spectra = spectra_of(observe(300, noise_std=NOISE_STD), model.guide)
    step = 0.01 * filtered(np.random.default_rng(1).standard_normal(N), model.guide.in_band)
    up, down = (replace(model, signal=model.signal + s).weigh(spectra) for s in (step, -step))
    slope = (up.log_likelihood - down.log_likelihood) / 2
    assert model.weigh(spectra).gradient @ step == pytest.approx(slope, rel=0.01)


@pytest.mark.parametrize(
    ("law", "kurtosis"), [("uniform", 1.8), ("triangular", 2.4), ("normal", 3.0)]
)
def test_the_grid_of_scales_has_the_moments_of_its_law(law, kurtosis):
    grid = model_of(law).grid
    mean, variance, fourth = (grid.probabilities @ grid.deviations**k for k in (1, 2, 4))
    assert (mean, variance) == pytest.approx((0, 1), abs=1e-9)
    assert fourth == pytest.approx(kurtosis, rel=0.2)


@pytest.mark.parametrize("n", [64, 65])
def test_stretching_follows_the_formula_and_has_its_adjoint(n):
    x, random = np.arange(n) - n // 2, np.random.default_rng(0)
    for scale in (0.7, 1.4):
        np.testing.assert_allclose(stretched(pulse(x), scale), pulse(x / scale), atol=1e-3)
    stretcher = Stretcher(n, np.array([0.6, 1.0, 1.3]), 20)
    signal, spectra = random.normal(size=n), random.normal(size=(3, 40)).view(complex)
    forward = np.vdot(spectra, stretcher.apply(signal)).real
    assert stretcher.adjoint(spectra) @ signal == pytest.approx(forward)


def test_alignment_finds_a_shift_of_part_of_a_sample():
    np.testing.assert_allclose(aligned(pulse(X - 5.37), pulse(X)), pulse(X), atol=1e-4)


@pytest.mark.parametrize(("n", "hop"), [(64, 2), (101, 8)])
def test_the_frame_is_tight(n, hop):
    signal = np.random.default_rng(0).normal(size=n)
    np.testing.assert_allclose(Frame(n, hop).multiply(signal, np.ones(1)), signal)


@pytest.mark.parametrize("n_rows", [32, 1001, 100_000])
def test_the_halves_share_no_row_and_span_the_data(n_rows):
    one, other = (Selection(n_rows, half).mask(0, n_rows) for half in range(2))
    assert (one != other).all()
    assert one.mean() == pytest.approx(0.5, abs=0.01)
    assert np.flatnonzero(one).mean() == pytest.approx(n_rows / 2, rel=0.07)
    np.testing.assert_array_equal(Selection(n_rows, 0).mask(13, 29), one[13:29])


@pytest.mark.parametrize(
    ("true_eta", "eta_std", "follows_the_rows"),
    [(0.205, 1e-4, False), (0.205, 0.1, True), (0.25, 1e-4, True)],
)
def test_the_guides_eta_holds_unless_it_is_unsure_or_plainly_wrong(
    true_eta, eta_std, follows_the_rows
):
    model = model_of(noise_std=0.5)
    model = replace(model, guide=replace(model.guide, eta_std=eta_std))
    scales = 1 + true_eta * np.sqrt(3) * np.linspace(-1, 1, 2000)
    rows = observe(2000, noise_std=0.5, draw=lambda random, count: scales)
    spread = Rescaling.wanted(model, model.weigh(spectra_of(rows, model.guide))).spread
    assert (spread > 1.003) == follows_the_rows
    assert 0.999 < spread < true_eta / ETA
