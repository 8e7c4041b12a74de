"""A summary's two sets of rows: all of them, and those that the screen for artefacts kept."""

import json

import xarray as xr

from daskmra.api.files import StoredResult, as_result
from daskmra.api.summaries import check_whole
from daskmra.errors import DaskmraError
from daskmra.results.notes import NEVER_SCREENED, with_notes
from daskmra.results.variables import VARIABLES

# Artefacts are rare. Past this share, what was set aside is more likely a second kind of row.
_MOST_OUTLIERS = 0.1

_SCREENED = {"mean_power": "screened_power", "band_covariance": "screened_covariance"}


def as_summary(summary: StoredResult) -> xr.Dataset:
    """Return a whole summary in memory, with the variables of today's format."""
    summary = as_result(summary, ("summary",))
    # A program may also have picked out just the variables that format 1 had.
    if "n_outliers" not in summary and {"n_observations", *_SCREENED} <= set(summary):
        options = {"keep_outliers": False} | json.loads(summary.attrs["options"])
        summary = with_nothing_aside(summary).assign_attrs(options=json.dumps(options))
        if summary.attrs["format_version"] == 1:
            summary = with_notes(summary, [NEVER_SCREENED])
    check_whole(summary)
    n_outliers, n_rows = summary["n_outliers"], summary["n_observations"]
    if ((n_outliers < 0) | ((n_outliers > 0) & (n_outliers >= n_rows))).any():
        raise DaskmraError(
            f"The summary sets aside {n_outliers.values} of {n_rows.values} rows, which cannot be. "
            "If you changed n_observations, change n_outliers to match, or set it to 0."
        )
    # Where the two sets are the same, a user's edit of mean_power holds for both.
    return summary.assign(
        {
            screened: summary[screened].where(n_outliers > 0, summary[whole])
            for whole, screened in _SCREENED.items()
        }
    )


def with_nothing_aside(summary: xr.Dataset) -> xr.Dataset:
    """Return the summary as a pass without a screen would have made it."""
    copies = {screened: summary[whole].copy() for whole, screened in _SCREENED.items()}
    copies["n_outliers"] = xr.zeros_like(summary["n_observations"], dtype=int)
    return summary.assign(
        {
            name: copy.assign_attrs(long_name=VARIABLES[name].long_name)
            for name, copy in copies.items()
        }
    )


def screened_rows(summary: xr.Dataset) -> xr.Dataset:
    """Return the summary of only the rows that were kept, from one that `as_summary` gave."""
    kept = summary.assign({whole: summary[screened] for whole, screened in _SCREENED.items()})
    n_outliers = summary["n_outliers"]
    return kept.assign(
        n_observations=summary["n_observations"] - n_outliers, n_outliers=0 * n_outliers
    )


def has_many_outliers(part: xr.Dataset) -> bool:
    return bool(part["n_outliers"] > _MOST_OUTLIERS * part["n_observations"])
