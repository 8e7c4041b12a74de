"""Figures of results."""

import xarray as xr
from matplotlib.figure import Figure

from daskmra.api.files import StoredResult, load
from daskmra.plotting.spectra import plot_estimate, plot_summary
from daskmra.plotting.waveform import plot_waveform
from daskmra.results.variables import KINDS, check_format

_PLOTS = {"summary": plot_summary, "estimate": plot_estimate, "waveform": plot_waveform}


def plot(result: StoredResult) -> Figure:
    """Draw a result, given as a Dataset or a path, with a row for each further label.

    The figure belongs to no window. A notebook shows it; a script calls its `savefig`.
    """
    if not isinstance(result, xr.Dataset):
        result = load(result)
    check_format(result, KINDS, "the result")
    return _PLOTS[result.attrs["daskmra_kind"]](result)
