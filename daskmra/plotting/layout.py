"""What every figure shares: its grid of panels, its colours and its axis labels."""

import io
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskmra.errors import DaskmraError
from daskmra.results.doubts import raised_flags
from daskmra.results.labels import each_label, labels_at

ESTIMATE, MEASURED, TRUTH, _DOUBT = "#0072B2", "#D55E00", "black", "#B00020"
# More make a figure too tall to read, and slow to lay out.
_MOST_ROWS = 24


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def rows_of(
    result: xr.Dataset, row_size: tuple[float, float]
) -> tuple[Figure, Iterator[tuple[Figure, xr.Dataset]]]:
    """Return a figure, and a titled part of it for each label of the further dimensions."""
    counts = result["n_observations"]
    if counts.size > _MOST_ROWS:
        raise DaskmraError(
            f"{counts.size} estimates are too many for one figure, which holds {_MOST_ROWS}. "
            f"Select some first, such as result.isel({counts.dims[0]}=slice(0, 4))."
        )
    figure = NotebookFigure((row_size[0], row_size[1] * counts.size), layout="constrained")
    parts = []
    rows = figure.subfigures(counts.size, squeeze=False).flat
    for row, where in zip(rows, each_label(result), strict=True):
        if where:
            title = ", ".join(map(" = ".join, labels_at(result, where).items()))
            row.suptitle(title, fontweight="bold", parse_math=False)
        parts.append((row, result.isel(where)))
    return figure, iter(parts)


def set_headline(axes: Axes, part: xr.Dataset) -> None:
    """Title a panel with the count of rows, η and any warnings."""
    title = f"{int(part['n_observations']):,} observations"
    if n_outliers := int(part.get("n_outliers", 0)):
        title += f" ({n_outliers:,} set aside)"
    if np.isfinite(part["eta"]):
        title += f", η = {float(part['eta']):.3f}"
        if part.get("eta_std", 0) > 0:
            title += f" ± {float(part['eta_std']):.2g}"
    if flags := raised_flags(part):
        title += "\nwarning: " + ", ".join(flags).replace("_", " ")
    axes.set_title(title, color=_DOUBT if flags else "black")


def label(variable: xr.DataArray, name: str, unitless: str = "") -> str:
    units = variable.attrs.get("units", unitless).replace("^2", "²").replace("$", r"\$")
    return f"{name} [{units}]" if units else name
