"""Finding the right hill: many random starts, tried on a sample of rows held in memory."""

from dataclasses import replace

import numpy as np
import scipy.fft

from daskmra.waveform.ascent import Climb, Weigh, ascend, best_turn
from daskmra.waveform.grid import Grid
from daskmra.waveform.guide import Guide
from daskmra.waveform.likelihood import Evidence, Model
from daskmra.waveform.shapes import Real, centred, filtered
from daskmra.waveform.shifts import Spectra

# Random starts, and those climbed. More of either miss the right hill less often, and cost time.
_STARTS, _CLIMBED = 16, 3
# The starts are ranked on about this many rows. Fewer are quicker, and rank more by chance.
_ROWS_TO_SCREEN = 512
# In each climb. More rank the hills nearer their summits, and each weighs the rows again.
_STEPS = 6


def search(spectra: Spectra, guide: Guide, random: np.random.Generator) -> Model:
    """Return the likeliest waveform found. Nothing but these rows and `random` sets its phases."""
    # So few rows say less about η than the guide does.
    held = replace(guide, eta_std=0.0)
    stride = max(1, len(spectra) // _ROWS_TO_SCREEN)
    few, some, every = (_weigher(spectra[::n]) for n in (stride, max(1, stride // 2), 1))

    def model_of(signal: Real) -> Model:
        signal = centred(signal)
        return Model(signal, guide.eta, Grid.resolving(signal, guide.eta, guide, rough=True), held)

    def climbed(signal: Real, weigh: Weigh) -> Real:
        model = model_of(signal)
        climb = best_turn(Climb(model, weigh(model)), weigh)
        return ascend(climb, weigh, steps=_STEPS, learning_steps=_STEPS).model.signal

    def ranked(signals: list[Real], weigh: Weigh) -> list[Real]:
        return sorted(
            signals, key=lambda s: -weigh(model_of(s), with_gradient=False).log_likelihood
        )

    starts = ranked([_start(guide, (i + 0.5) / _STARTS, random) for i in range(_STARTS)], few)
    best = ranked([climbed(start, some) for start in starts[:_CLIMBED]], every)[0]
    # A waveform and its reversal have one power spectrum, and often a hill each.
    best = ranked([climbed(signal, every) for signal in (best, best[::-1])], every)[0]
    return replace(model_of(best), guide=guide)


def _weigher(spectra: Spectra) -> Weigh:
    def weigh(model: Model, *, with_gradient: bool = True) -> Evidence:
        return model.weigh(spectra, with_gradient=with_gradient)

    return weigh


def _start(guide: Guide, lateness: float, random: np.random.Generator) -> Real:
    """Draw a signal with the guide's power, each frequency delayed by a smooth random amount.

    `lateness`, from 0 to 1, takes the delays from the briefest signal's length to the window's.
    """
    n, magnitude = guide.n_samples, np.sqrt(guide.power)
    share = np.cumsum(guide.power) / guide.power.sum()
    width = max(int(np.ptp(np.searchsorted(share, [0.16, 0.84]))), 1)
    briefest = min(n / (2 * np.pi * width), n / 8)
    spread = briefest * (n / 8 / briefest) ** (lateness**2)
    orders = np.arange(1, 5)
    amounts = random.standard_normal(orders.size) / orders**2
    delay = np.polynomial.legendre.legval(2 * share - 1, [0, *amounts])
    delay *= spread / max(np.sqrt(np.average(delay**2, weights=guide.power)), 1e-9)
    phase = 2 * np.pi * (random.random() - np.cumsum(delay) / n)
    signal = scipy.fft.irfft(magnitude * np.exp(1j * phase), n, norm="ortho")
    return filtered(np.roll(signal, n // 2), guide.in_band)
