"""The whole job in one call."""

import os
from typing import Any

import xarray as xr

from daskmra.api.summaries import summarize
from daskmra.api.unbiasing import FitOptions, Method, check_one_noise_model, unbias
from daskmra.io.observations import Source
from daskmra.reduction.cleaning import Detrend


def estimate(
    source: Source,
    *,
    variable: str | None = None,
    dim: str | int | None = None,
    dx: float | None = None,
    allow_missing_chunks: bool = False,
    storage_options: dict[str, Any] | None = None,
    detrend: Detrend | None = None,
    skip_invalid: bool = False,
    zero_pad: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    timeout: float = 120.0,
    progress: bool = False,
    method: Method = "adaptive",
    eta: float | None = None,
    noise_std: float | None = None,
    noise: Source | None = None,
    smoothing: float | None = None,
    positive_transform: bool = False,
) -> xr.Dataset:
    """Open, summarize and unbias observations.

    The options are those of `open_observations`, `summarize` and `unbias`.
    """
    FitOptions(method, eta, noise_std, smoothing, positive_transform)
    check_one_noise_model(noise_std, noise)
    summary = summarize(
        source,
        variable=variable,
        dim=dim,
        dx=dx,
        allow_missing_chunks=allow_missing_chunks,
        storage_options=storage_options,
        detrend=detrend,
        skip_invalid=skip_invalid,
        zero_pad=zero_pad,
        checkpoint=checkpoint,
        timeout=timeout,
        progress=progress,
    )
    return unbias(
        summary,
        method=method,
        eta=eta,
        noise_std=noise_std,
        noise=noise,  # type: ignore[arg-type]
        smoothing=smoothing,
        positive_transform=positive_transform,
    )
