"""What removing each record's offset or drift does to the moments, and the fit's allowance."""

from dataclasses import replace

import numpy as np

from daskmra.inversion.problem import Array, Spectra

# A bin that loses more to the line is not fitted. Less gives up more low bins; more leans on a
# correction that holds only for a flat spectrum.
_MOST_POWER_REMOVED = 0.03


def allow_for_detrending(spectra: Spectra, detrend: str | None) -> Spectra:
    """Mark the bins that detrending spoilt, and restore what it took from the others.

    An offset lives in bin 0 alone. A line takes the share 3/(πk)² of bin k from any spectrum
    that is flat near zero, white noise included.
    """
    spectra = replace(spectra, first_bin=first_fitted_bin(spectra.n_samples, detrend))
    if detrend != "linear":
        return spectra
    removed = _share_in_a_line(spectra.n_samples)
    edges = spectra.band_edges
    band_kept = np.add.reduceat(1 - removed, edges[:-1]) / np.diff(edges)
    return replace(
        spectra,
        mean=spectra.mean / (1 - removed),
        band_covariance=spectra.band_covariance / np.outer(band_kept, band_kept),
    )


def first_fitted_bin(n_samples: int, detrend: str | None) -> int:
    """Return the first bin that detrending has not spoilt."""
    if detrend != "linear":
        return int(detrend == "constant")
    removed = _share_in_a_line(n_samples)
    return min(1 + int(np.sum(removed > _MOST_POWER_REMOVED)), removed.size // 2)


def _share_in_a_line(n_samples: int) -> Array:
    ramp = np.arange(n_samples) - (n_samples - 1) / 2
    return np.abs(np.fft.rfft(ramp / np.linalg.norm(ramp))) ** 2 / n_samples
