"""Figures of results."""

import xarray as xr
from matplotlib.figure import Figure

from daskmra.api.files import StoredResult, load
from daskmra.plotting.spectra import plot_estimate, plot_summary
from daskmra.variables import check_format


def plot(result: StoredResult) -> Figure:
    """Draw a result, given as a Dataset or a path, with a row for each further label.

    The figure belongs to no window. A notebook shows it; a script calls its `savefig`.
    """
    if not isinstance(result, xr.Dataset):
        result = load(result)
    check_format(result, ("summary", "estimate"), "the result")
    if result.attrs["daskmra_kind"] == "summary":
        return plot_summary(result)
    return plot_estimate(result)
