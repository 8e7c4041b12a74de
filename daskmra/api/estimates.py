"""The whole job in one call."""

import os
from typing import Any

import xarray as xr

from daskmra.api.fit_options import Distributions, FitOptions, Laws, Method, Normalizations
from daskmra.api.noise import check_one_noise_model, noise_summary
from daskmra.api.summaries import Groups, checkpoint_within, run_options, summarize_source
from daskmra.api.unbiasing import unbias
from daskmra.reduction.cleaning import Cleaning, Detrend
from daskmra.results.provenance import summary_attrs
from daskmra.sources.axes import Pool
from daskmra.sources.opening import Observations, OpenOptions, Source


def estimate(
    source: Source | Groups,
    *,
    variable: str | None = None,
    dim: str | int | None = None,
    row_dim: str | int | None = None,
    pool: Pool = False,
    dx: float | None = None,
    sample_rate: float | None = None,
    allow_missing_chunks: bool = False,
    storage_options: dict[str, Any] | None = None,
    detrend: Detrend | None = None,
    skip_invalid: bool = False,
    zero_pad: bool = False,
    keep_outliers: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    timeout: float = 120.0,
    progress: bool = False,
    method: Method = "adaptive",
    eta: float | None = None,
    noise_std: float | None = None,
    noise: Source | None = None,
    smoothing: float | None = None,
    positive_transform: bool = False,
    wavelet_features: bool = False,
    distribution: Distributions = "auto",
    normalization: Normalizations = "auto",
) -> xr.Dataset:
    """Open, summarize and unbias observations.

    The options are those of `open_observations`, `summarize` and `unbias`. `noise` is signal-free
    recordings, which are opened and cleaned as the observations are, or their summary.
    """
    laws = Laws.of(distribution, normalization)
    fit = FitOptions(method, eta, noise_std, smoothing, positive_transform, wavelet_features, laws)
    check_one_noise_model(noise_std, noise)
    opening = OpenOptions(
        variable, dim, dx, allow_missing_chunks, storage_options, sample_rate, row_dim, pool
    )
    cleaning = Cleaning(
        detrend=detrend,
        skip_invalid=bool(skip_invalid),
        zero_pad=bool(zero_pad),
        keep_outliers=bool(keep_outliers),
    )
    run = run_options(checkpoint, storage_options, timeout, progress)
    measured_noise = None

    def check_before_the_pass(opened: Observations) -> Observations:
        nonlocal measured_noise
        fit.check_size(opened.data.shape[-1])
        if noise is not None and measured_noise is None:
            like = xr.Dataset(attrs=summary_attrs(opened, cleaning))
            measured_noise = noise_summary(noise, like, opening, checkpoint_within(run, "noise"))
        return opened

    summary = summarize_source(source, opening, cleaning, run, check_before_the_pass)
    return unbias(
        summary,
        method=method,
        eta=eta,
        noise_std=noise_std,
        noise=measured_noise,
        smoothing=smoothing,
        positive_transform=positive_transform,
        wavelet_features=wavelet_features,
        distribution=distribution,
        normalization=normalization,
        keep_outliers=keep_outliers,
    )
