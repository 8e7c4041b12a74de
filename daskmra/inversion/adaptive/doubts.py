"""Tests of whether a finished fit deserves trust."""

import math

import numpy as np

from daskmra.inversion.adaptive.assumptions import EXPONENT_SHIFT, SHAPE_VARIANCE
from daskmra.inversion.adaptive.likelihood import Linearisation
from daskmra.inversion.adaptive.measurements import Measurements, Trust
from daskmra.inversion.adaptive.solver import Step
from daskmra.inversion.problem import Array

# A vaguer η is flagged. Less warns of estimates that are usable; more passes guesses in silence.
_MOST_ETA_SD = 0.05
# Fewer dilations than this look like no law at all.
_LEAST_RECORDS = 30
# Real records never fit exactly, and enough of them will show it. A misfit must also be large.
_MOST_MEAN_ERROR, _MOST_COVARIANCE_ERROR = 0.25, 0.07
# Less would flag real events for varying in shape; more would pass noise that was taken for signal.
_MOST_SHAPE_VARIANCE, _MOST_SHAPE_STD = 0.2, 0.75
# Where a learned noise or law leaves this much doubt, the answer rests on its prior.
_MOST_SPECTRUM_SD = 0.1
# In standard errors. Fewer take chance for a misfit; more overlook a real one in few records.
_BEYOND_CHANCE = 4.0
# No stretch makes a band's variance exceed its mean square, and a wide gain at most doubles it.
_MOST_OF_THE_SECOND_MOMENT, _STRONG_SHARE = 6.0, 0.2
# The score is a χ² of two degrees. Where dilation smears the spectrum little, any law will do.
_MOST_LAW_SCORE, _MOST_LAW_CHANGE, _LEAST_SMEAR = 25.0, 0.08, 0.1
# A smaller change in the power of s moves the spectrum by under 1%, and may be rounding.
_LEAST_EXPONENT_SHIFT = 0.1
# Flagged if this last share of the bins averages this share of the peak. More bins or less power
# warn of signals that only come near Nyquist; the reverse misses some that alias.
_NYQUIST_SHARE, _MOST_POWER_AT_NYQUIST = 0.05, 0.1


def eta_is_unidentified(eta: float, eta_sd: float, max_eta: float, count: int) -> bool:
    return count < _LEAST_RECORDS or eta_sd > _MOST_ETA_SD or eta > max_eta - 0.01


def is_all_noise(power: Array, sd: Array) -> bool:
    return bool((power <= sd).all())


def is_unsure(power: Array, sd: Array) -> bool:
    return bool(np.linalg.norm(sd) > _MOST_SPECTRUM_SD * np.linalg.norm(power))


def fits_poorly(data: Measurements, linear: Linearisation, trust: Trust, shape_std: float) -> bool:
    """Judge a fit that was made with no allowance for misfit, other than a varying shape."""
    residual = linear.mean_residual
    unexplained = residual[np.abs(residual * data.mean_weights(Trust())) > _BEYOND_CHANCE]
    if np.linalg.norm(unexplained) > _MOST_MEAN_ERROR * np.linalg.norm(linear.average):
        return True
    # Coloured noise that was taken for signal varies from band to band as much as its own power.
    if linear.unknowns[SHAPE_VARIANCE] > _MOST_SHAPE_VARIANCE or shape_std > _MOST_SHAPE_STD:
        return True
    if _rests_on_a_few_rows(data, linear):
        return True
    return covariance_error(data, linear, trust) > _MOST_COVARIANCE_ERROR


def _rests_on_a_few_rows(data: Measurements, linear: Linearisation) -> bool:
    """Artefacts that were kept make strong bands vary by many times their own power."""
    noise = data.band_sums((linear.floor + data.lines)[data.bins])
    most = _MOST_OF_THE_SECOND_MOMENT * (np.diag(linear.second_moment) + noise**2)
    per_bin = data.band_power / data.band_widths
    is_strong = per_bin > _STRONG_SHARE * per_bin.max()
    return bool((np.diag(data.covariance) > most)[is_strong].any())


def covariance_error(data: Measurements, linear: Linearisation, trust: Trust) -> float:
    """Return the size of what the model leaves of the covariance, and chance cannot explain."""
    if data.count < 2:
        return 0.0
    whitener = data.whitener(trust)
    values, vectors = np.linalg.eigh(whitener @ linear.covariance_residual @ whitener.T)
    # Chance alone spreads the eigenvalues over a semicircle, and further if records are few.
    edge = math.sqrt(2 * values.size + 8) * (1 + 2 * math.sqrt(values.size / data.count))
    patterns = np.linalg.solve(whitener, vectors)
    unexplained = (patterns * np.where(np.abs(values) > 1.3 * edge, values, 0)) @ patterns.T
    per_bin = np.sqrt(np.outer(data.band_widths, data.band_widths))
    size = float(np.linalg.norm(linear.second_moment / per_bin))
    return float(np.linalg.norm(unexplained / per_bin) / max(size, 1e-12))


def misses_the_law(data: Measurements, step: Step) -> bool:
    """Tell whether the law is so plainly wrong that the result may be."""
    linear, state = step.linear, step.state
    power = state.splines.evaluate(state.coefficients, np.arange(float(data.n_bins)))
    if np.linalg.norm(linear.average - power) < _LEAST_SMEAR * np.linalg.norm(power):
        return False
    score, change = _law_score(data, step)
    return change > _MOST_LAW_CHANGE and score > _MOST_LAW_SCORE


def may_miss_the_law(data: Measurements, step: Step) -> bool:
    """Tell whether another law is worth a try."""
    score, change = _law_score(data, step)
    if change > _MOST_LAW_CHANGE / 2 and score > _MOST_LAW_SCORE / 2:
        return True
    # A descent that a wrong law has led astray ends where no small change of the law would help.
    return covariance_error(data, step.linear, Trust()) > _MOST_COVARIANCE_ERROR / 4


def _law_score(data: Measurements, step: Step) -> tuple[float, float]:
    """Return what another skewness and kurtosis would save, and how much they change the law.

    With the pull b on those two, and their curvature C once the other unknowns have adapted, the
    saving in χ² is bᵀC⁻¹b and the change is ‖C⁻¹b‖/√M.
    """
    linear, law = step.linear, step.linear.law
    posterior = step.inference.posterior(
        step.state.kernel, lower=None, scalars_used=step.scalars_used
    )
    adapted = posterior.root @ law.coupling.T
    pull = law.pull - law.coupling @ (posterior.unknowns - linear.unknowns)
    # No law differs from another by much more than 1, which is √M of these units.
    change = np.linalg.solve(law.curvature - adapted.T @ adapted + np.eye(2) / data.count, pull)
    return float(pull @ change), float(np.linalg.norm(change)) / math.sqrt(data.count)


def misses_the_exponent(step: Step) -> bool:
    """Apply a score test for another relation of height to length."""
    used = step.scalars_used.copy()
    used[EXPONENT_SHIFT] = 1
    freed = step.inference.posterior(step.state.kernel, lower=None, scalars_used=used)
    shift, sd = freed.unknowns[EXPONENT_SHIFT], freed.sd[EXPONENT_SHIFT]
    return bool(abs(shift) > max(_BEYOND_CHANCE * sd, _LEAST_EXPONENT_SHIFT))


def reaches_nyquist(data: Measurements, average: Array) -> bool:
    """Tell whether the dilated spectra, on average, still hold much power in the last bins."""
    last = slice(-math.ceil(_NYQUIST_SHARE * data.n_bins), None)
    chance = 3 / np.linalg.norm(data.mean_weights(Trust())[last])
    return bool(average[last].mean() > _MOST_POWER_AT_NYQUIST * average.max() + chance)
