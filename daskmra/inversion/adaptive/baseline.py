"""The lowest bins, which a baseline or its removal takes out of the fit."""

import math

import numpy as np

from daskmra.inversion.problem import Z_95, Fit, Spectra

# Bin 0 is a baseline if it is this many times its neighbours, or this many standard errors off
# them. Less would cost a narrow spectrum its best bin; more would let a baseline bias η.
_OFFSET_RATIO, _OFFSET_SDS = 4.0, 4.0
# Bin 0 from bins 1 to 3, by an even parabola and by an even quartic.
_TO_BIN_ZERO = np.array([[4 / 3, -1 / 3, 0], [1.5, -0.6, 0.1]])


def has_offset(spectra: Spectra) -> bool:
    """A baseline is a spike in bin 0 that no smooth spectrum has. No other bin depends on it."""
    mean, contrast = spectra.mean, np.append(1, -_TO_BIN_ZERO[0])
    next_bins = np.maximum(mean[1:4], 1e-30 * mean.max())
    # Where these curves differ, the spectrum is too narrow for any of them to say much.
    guesses = np.append(_TO_BIN_ZERO @ next_bins, np.exp(_TO_BIN_ZERO @ np.log(next_bins)))
    variance = contrast @ spectra.band_covariance[:4, :4] @ contrast / spectra.count
    gap = np.abs(mean[0] - guesses).min() - np.ptp(guesses)
    is_clear = gap > _OFFSET_SDS * math.sqrt(max(variance, 0)) and spectra.count > 1
    # Beside a peak that is this narrow, a dip is more likely the signal's own.
    is_dip_at_a_peak = mean[0] < guesses.min() and next_bins.max() > _OFFSET_RATIO * next_bins.min()
    is_clear = is_clear and not is_dip_at_a_peak
    return bool(mean[0] > _OFFSET_RATIO * next_bins.max() or is_clear)


def restore_offset(fit: Fit, spectra: Spectra) -> None:
    """Fill in bin 0, where g_η(0) = E[s^e]·g(0)."""
    exponent = 2 + 2 * float(fit.extras["amplitude_exponent"])
    stretch = 1 + exponent * (exponent - 1) / 2 * fit.eta**2
    margin = Z_95 * math.sqrt(spectra.band_covariance[0, 0] / spectra.count) / stretch
    is_raised = spectra.mean[0] > fit.floor[0] + stretch * fit.power[0]
    if is_raised and spectra.band_covariance[0, 0] > spectra.mean[0] ** 2:
        # An offset that differs so much from row to row is noise, and g stays as extrapolated.
        fit.floor[0] = spectra.mean[0] - stretch * fit.power[0]
        np.asarray(fit.extras["fitted_power"])[0] = spectra.mean[0]
        return
    fit.power[0] = max(spectra.mean[0] - fit.floor[0], 0) / stretch
    for name, value in (
        ("power_lower", max(fit.power[0] - margin, 0)),
        ("power_upper", fit.power[0] + margin),
        ("fitted_power", spectra.mean[0]),
    ):
        np.asarray(fit.extras[name])[0] = value


def open_interval_below(first_bin: int, fit: Fit) -> None:
    """Where a line was removed, the spectrum is the prior's guess, and the prior is too sure."""
    lower, upper = (np.asarray(fit.extras[name]) for name in ("power_lower", "power_upper"))
    lower[:first_bin] = 0
    upper[:first_bin] = np.maximum(upper[:first_bin], 2 * upper[first_bin])
