"""What removing each record's offset or drift does to the moments, and the fit's allowance."""

from dataclasses import replace

import numpy as np

from daskmra.inversion.problem import Spectra

_MOST_POWER_REMOVED = 0.03


def allow_for_detrending(spectra: Spectra, detrend: str | None) -> Spectra:
    """Mark the bins that detrending spoilt, and restore what it took from the others.

    An offset lives in bin 0 alone. A line takes the share 6/(πk)² of bin k from any spectrum
    that is flat near zero, white noise included.
    """
    if detrend is None:
        return spectra
    if detrend == "constant":
        return replace(spectra, first_bin=1)
    ramp = np.arange(spectra.n_samples) - (spectra.n_samples - 1) / 2
    removed = np.abs(np.fft.rfft(ramp / np.linalg.norm(ramp))) ** 2 / spectra.n_samples
    edges = spectra.band_edges
    band_kept = np.add.reduceat(1 - removed, edges[:-1]) / np.diff(edges)
    return replace(
        spectra,
        mean=spectra.mean / (1 - removed),
        band_covariance=spectra.band_covariance / np.outer(band_kept, band_kept),
        first_bin=min(1 + int(np.sum(removed > _MOST_POWER_REMOVED)), spectra.mean.size // 2),
    )
