"""The figure of a recovered waveform."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskmra.plotting.layout import ESTIMATE, MEASURED, TRUTH, label, rows_of, set_headline

# The close-up spans what exceeds this share of the peak. Less lets noise widen it;
# more crops the signal's tails.
_VISIBLE_SHARE = 0.03
_HALVES = (("one half", MEASURED), ("the other", "#009E73"))


def plot_waveform(result: xr.Dataset) -> Figure:
    """Draw the signal in its window, and beneath it, enlarged, the two halves' signals."""
    figure, rows = rows_of(result, (9, 5.5))
    for row, part in rows:
        x = _positions(part)
        name = "time" if (x.name, x.attrs.get("units")) == ("sample", "s") else str(x.name)
        whole, detail = row.subplots(2)
        whole.plot(x, part["signal"], color=ESTIMATE, linewidth=1.2, label="estimate")
        if "true_signal" in part:
            whole.plot(x, part["true_signal"], "--", color=TRUTH, linewidth=1, label="truth")
            whole.legend(loc="upper right", frameon=False)
        set_headline(whole, part)
        _draw_halves(detail, x.values, part)
        for axes in (whole, detail):
            axes.set_xlabel(label(x, name), parse_math=False)
            axes.set_ylabel(label(part["signal"], "signal"))
            axes.margins(x=0)
    return figure


def _positions(part: xr.Dataset) -> xr.DataArray:
    dims = part["signal"].dims
    return next((label for label in part.coords.values() if label.dims == dims), part[dims[0]])


def _draw_halves(axes: Axes, x: np.ndarray, part: xr.Dataset) -> None:
    halves = part["half_signal"].values
    size = abs(halves - np.median(halves)).max(axis=0)
    visible = np.flatnonzero(size >= _VISIBLE_SHARE * size.max())
    margin = np.ptp(visible) // 4 + 4
    shown = slice(max(visible[0] - margin, 0), visible[-1] + margin + 1)
    axes.plot(x[shown], part["signal"][shown], color=ESTIMATE, linewidth=3, alpha=0.3, label="all")
    for half, (name, colour) in zip(halves, _HALVES, strict=True):
        axes.plot(x[shown], half[shown], color=colour, linewidth=1, label=name)
    axes.legend(loc="upper right", frameon=False)
    title = "Each half of the observations by itself"
    if np.isfinite(part["reproducibility"]):
        title += f": reproducibility {float(part['reproducibility']):.3f}"
    axes.set_title(title, fontsize="medium")
