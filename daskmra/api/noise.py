"""Signal-free recordings, summarized as the observations were."""

import json
import math
import numbers
import os
import re
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr

from daskmra.api.screening import as_summary
from daskmra.api.summaries import check_comparable, summarize_source
from daskmra.errors import DaskmraError
from daskmra.reduction.cleaning import Cleaning
from daskmra.reduction.graph import RunOptions
from daskmra.results.provenance import summary_attrs
from daskmra.results.variables import Axis
from daskmra.sources.join import SAME_SPACING
from daskmra.sources.opening import Observations, OpenOptions
from daskmra.sources.source_array import NotObservationsError

_PAIR = "The observations and the noise recordings"


def check_one_noise_model(noise_std: float | None, noise: object) -> None:
    if _is_number(noise):
        raise DaskmraError(
            f"noise takes signal-free recordings; got {noise}. For the sd of white noise, give "
            "noise_std (--noise-std)."
        )
    if noise_std is not None and noise is not None:
        raise DaskmraError("Both noise_std and noise say what the noise is. Give only one of them.")


def _is_number(noise: object) -> bool:
    if isinstance(noise, str):
        return re.fullmatch(r"[\d.]+(e-?\d+)?", noise) is not None and not os.path.exists(noise)
    return isinstance(noise, numbers.Real)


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
        summary = as_summary(noise)
    check_comparable(like, summary, _PAIR)
    return summary


def matched_noise(summary: xr.Dataset, noise: xr.Dataset) -> xr.Dataset:
    """Return the noise's summary with its further dimensions in the order of the data's."""
    for dim in noise["n_observations"].dims:
        wanted = summary[dim].values if dim in {*summary.dims, *summary.coords} else None
        if wanted is None or not np.isin(wanted, noise[dim].values).all():
            raise DaskmraError(
                f"The noise recordings do not match the observations along {dim!r}. Give noise "
                "with the same labels there, or without that dimension to use it for all."
            )
        noise = noise.sel({dim: wanted})
    if not noise["n_observations"].all():
        raise DaskmraError("Every row of the noise recordings was skipped. Give valid ones.")
    return noise
