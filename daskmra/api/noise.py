"""Signal-free recordings, summarized as the observations were."""

import json
import math
import os
from dataclasses import fields, replace
from typing import Any

import xarray as xr

from daskmra.api.carrying import summary_attrs
from daskmra.api.files import as_result
from daskmra.api.summaries import check_comparable, summarize_source
from daskmra.errors import DaskmraError
from daskmra.io.found import NotObservationsError
from daskmra.io.joining import SAME_SPACING
from daskmra.io.observations import Observations, OpenOptions
from daskmra.reduction.cleaning import Cleaning
from daskmra.reduction.graph import RunOptions
from daskmra.variables import Axis

_PAIR = "The observations and the noise recordings"


def noise_summary(
    noise: Any, like: xr.Dataset, opening: OpenOptions | None = None, run: RunOptions | None = None
) -> xr.Dataset:
    """Return the summary of `noise`, which is recordings or already their summary.

    Args:
        like: The observations' summary, of which only the attributes are used.
        opening: How the observations were opened. Names that the noise lacks are ignored.
    """
    axis, options = Axis.of(like), json.loads(like.attrs["options"])
    cleaning = Cleaning(**{field.name: options[field.name] for field in fields(Cleaning)})
    opening = opening or OpenOptions(pool=json.loads(like.attrs.get("pooled", "[]")))
    opening = replace(opening, names_are_hints=True, likely_samples=axis.n_samples)

    def prepare(opened: Observations) -> Observations:
        if opened.source == like.attrs["source"] and isinstance(noise, str | os.PathLike):
            raise DaskmraError(
                f"The noise recordings, {opened.source}, are the observations themselves. For "
                "another array in the same file, add its name to the path, as in data.h5/noise."
            )
        # Recordings that do not say otherwise come from the same instrument.
        if not opened.has_spacing or (
            not opened.sample_units and math.isclose(opened.dx, axis.dx, rel_tol=SAME_SPACING)
        ):
            opened = replace(opened, dx=axis.dx, sample_units=axis.sample_units)
        opened = replace(opened, attrs={"units": axis.value_units} | opened.attrs)
        check_comparable(like, xr.Dataset(attrs=summary_attrs(opened, cleaning)), _PAIR)
        return opened

    try:
        return summarize_source(noise, opening, cleaning, run or RunOptions(), prepare)
    except NotObservationsError:
        summary = as_result(noise, ("summary",))
    check_comparable(like, summary, _PAIR)
    return summary
