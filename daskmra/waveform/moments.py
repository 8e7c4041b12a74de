"""A row's shift, scale and gain and their errors, from its posterior under one template."""

from collections import defaultdict

import numpy as np

from daskmra.waveform.copies import Sheet
from daskmra.waveform.model import Template
from daskmra.waveform.posterior import Posterior
from daskmra.waveform.shapes import Real, Singles, wrapped


def moments_of(posterior: Posterior, template: Template, reach: float) -> tuple[Real, Real]:
    """Return the template's weight, and shift, scale and gain, each followed by its error.

    Each is the posterior's mean within `reach`, half a cycle, of the median shift, since the mean
    of two matches is no match. The errors of shift and scale are over the whole posterior.
    """
    period = posterior.model.window.period
    own = [i for i, sheet in enumerate(posterior.sheets) if sheet.template is template]
    middle = _median_shift(posterior, own)
    # A faint row could be a stray, and that alone would rule its error.
    farthest = 4 * template.shift_std + 2 * reach
    sums: dict[str, Real] = defaultdict(lambda: np.zeros(len(middle)))
    for i in own:
        sheet = posterior.sheets[i]
        apart = np.clip(wrapped(sheet.shifts - middle[:, None], period), -farthest, farthest)
        tables = posterior.weights[i], posterior.overlaps[i], apart.astype(np.float32)
        for name, values in _sums(sheet, *tables, reach).items():
            sums[name] += values

    mass = sums["all"]
    shift, scale = sums["near t"] / sums["near"], sums["near s"] / sums["near"]
    gain = sums["near gain"] / sums["near energy"]
    gain_square = sums["near gain²"] + posterior.levels * sums["near height²"]
    variances = (
        (sums["t²"] - 2 * shift * sums["t"]) / mass + shift**2,
        (sums["s²"] - 2 * scale * sums["s"]) / mass + scale**2,
        gain_square / sums["near energy"] - gain**2,
    )
    centre = template.shifts.mean if template.shifts.is_compact else 0.0
    placed = centre + wrapped(middle + shift - centre, period)
    errors = np.sqrt(np.maximum(variances, 0))
    return mass, np.array([placed, errors[0], scale, errors[1], gain, errors[2]])


def _sums(
    sheet: Sheet, weights: Singles, overlaps: Singles, apart: Singles, reach: float
) -> dict[str, Real]:
    """Return each row's weighted sums over one sheet, with t its shift `apart` from the median.

    The least-squares gain is weighed by the copy's energy too, so that a copy which has left the
    window has no say.
    """
    near = (abs(apart) <= reach).astype(np.float32)
    functions = np.stack([np.ones_like(near), apart, apart**2, near, near * apart], axis=-1)
    whole, t, t_squared, nearby, near_t = np.moveaxis((weights @ functions).astype(float), -1, 0)
    scales, heights = sheet.scales, sheet.scales**sheet.template.exponent

    def near_sum(table: Singles) -> Real:
        return (table @ near[..., None])[..., 0]

    weighed = weights * overlaps
    return {
        "all": whole.sum(axis=1),
        "t": t.sum(axis=1),
        "t²": t_squared.sum(axis=1),
        "s": whole @ scales,
        "s²": whole @ scales**2,
        "near": nearby.sum(axis=1),
        "near t": near_t.sum(axis=1),
        "near s": nearby @ scales,
        "near energy": near_sum(weights * sheet.energy).sum(axis=1),
        "near gain": near_sum(weighed) @ heights,
        "near gain²": near_sum(weighed * overlaps / sheet.energy) @ heights**2,
        "near height²": nearby @ heights**2,
    }


def _median_shift(posterior: Posterior, own: list[int]) -> Real:
    """Return the median of each row's shift, on the circle cut opposite to its likeliest."""
    shifts = np.concatenate([posterior.sheets[i].shifts for i in own])
    weights = np.concatenate([posterior.weights[i].sum(axis=1) for i in own], axis=1)
    order, period = np.argsort(shifts), posterior.model.window.period
    cut = (shifts[weights.argmax(axis=1)] + period / 2) % period
    below = np.cumsum(weights[:, order], axis=1, dtype=float)
    start = below[np.arange(len(below)), np.searchsorted(shifts[order], cut) - 1]
    wanted = (start / below[:, -1] + 0.5) % 1 * below[:, -1]
    return shifts[order][(below < wanted[:, None]).sum(axis=1)]
