"""What the power estimate tells the recovery: the noise, the band and the signal's strength."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskmra.dilations import Dilations
from daskmra.waveform.shapes import Complex, Real

# Cleaner rows are treated as this noisy, which blurs them by less than the grid does.
_MOST_SNR = 400.0
# The band reaches the second times as far as the frequency below which this share of the energy
# lies. More of either keeps finer detail, and lengthens the FFTs of a pass.
_ENERGY_IN_BAND, _BAND_MARGIN = 0.999, 2.5


@dataclass(frozen=True)
class Guide:
    """A power estimate in working units, where the noise has a variance of about 1 a sample.

    Attributes:
        unit: The working unit, in those of the observations.
        power: |f̂|²/n in each bin, zero outside the band.
        precision: One over the noise's variance in each bin; zero for bins that are ignored.
        band: The number of bins that the signal may occupy.
        eta_std: The standard error of `eta`; 0 holds η still.
    """

    n_samples: int
    unit: float
    power: Real
    precision: Real
    band: int
    eta: float
    eta_std: float
    gain_std: float
    detrend: str | None
    dilations: Dilations

    @classmethod
    def of(
        cls,
        n_samples: int,
        power: Real,
        power_lower: Real,
        noise_power: Real,
        *,
        eta: float,
        eta_std: float,
        gain_std: float,
        detrend: str | None,
        dilations: Dilations,
    ) -> "Guide":
        """Take spectra in the units of `abs(rfft(row))**2`."""
        bins = np.arange(power.size)
        # A baseline does not stretch, and the Nyquist bin cannot be shifted by part of a sample.
        used = (bins > 0) & (2 * bins < n_samples)
        power = power * used
        noise = np.maximum(noise_power, 2 * power.sum() / _MOST_SNR)
        level = np.average(noise, weights=power)
        # A faint, wide tail that may not be there would set the band, and with it the cost.
        sure = power_lower * used if power_lower @ used > power.sum() / 4 else power
        shares = np.cumsum(sure) / sure.sum()
        # Aligned rows reveal far weaker frequencies than their mean periodogram does.
        reach = _BAND_MARGIN * np.searchsorted(shares, _ENERGY_IN_BAND)
        band = min(int(reach) + 2, (n_samples + 1) // 2)
        return cls(
            n_samples=n_samples,
            unit=float(np.sqrt(level / n_samples)),
            power=power * (bins < band) / level,
            precision=used * level / noise,
            band=band,
            eta=eta,
            eta_std=eta_std if eta > 0 else 0.0,
            gain_std=gain_std,
            detrend=detrend,
            dilations=dilations,
        )

    @property
    def snr(self) -> float:
        """The energy of one copy of the signal over the noise's variance."""
        return float(2 * self.power @ self.precision)

    @cached_property
    def drift(self) -> Complex | None:
        """The spectrum of the line that each row has lost, of unit norm against the noise."""
        if self.detrend != "linear":
            return None
        line = np.fft.rfft(np.arange(self.n_samples))
        return line / np.sqrt(2 * abs(line) ** 2 @ self.precision)

    @property
    def in_band(self) -> Real:
        return (np.arange(self.power.size) < self.band).astype(float)
