"""What every figure shares: its grid of panels, its colours and its axis labels."""

import io
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daskmra.errors import DaskmraError

ESTIMATE, MEASURED, TRUTH, DOUBT = "#0072B2", "#D55E00", "black", "#B00020"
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
    for row, index in zip(
        figure.subfigures(counts.size, squeeze=False).flat, np.ndindex(counts.shape), strict=True
    ):
        where = dict(zip(counts.dims, index, strict=True))
        if where:
            title = ", ".join(f"{dim} = {result[dim].values[i]}" for dim, i in where.items())
            row.suptitle(title, fontweight="bold", parse_math=False)
        parts.append((row, result.isel(where)))
    return figure, iter(parts)


def label(variable: xr.DataArray, name: str, unitless: str = "") -> str:
    units = variable.attrs.get("units", unitless).replace("^2", "²").replace("$", r"\$")
    return f"{name} [{units}]" if units else name
