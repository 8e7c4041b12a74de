"""From observations to the labelled waveform."""

import json
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskmra.api.faults import located
from daskmra.api.fit_options import FitOptions, Laws
from daskmra.api.noise import check_one_noise_model, matched_noise, noise_summary
from daskmra.api.summaries import Groups, detrend_of, run_options, summarize_opened
from daskmra.api.unbiasing import unbias
from daskmra.api.waveforms import label_waveforms
from daskmra.dilations import Distribution, Normalization
from daskmra.errors import DaskmraError, DaskmraWarning, check_integer
from daskmra.inversion.adaptive import MAX_SAMPLES
from daskmra.progress import progress_bar
from daskmra.reduction.cleaning import Cleaning, Detrend, InvalidRowError, clean_rows
from daskmra.results.doubts import warn_of_doubts
from daskmra.results.labels import Where, each_label
from daskmra.results.variables import Axis, format_attrs
from daskmra.sources.axes import Pool
from daskmra.sources.opening import Observations, OpenOptions, Source, open_source
from daskmra.waveform.guide import Guide
from daskmra.waveform.passes import Passes
from daskmra.waveform.recovery import Recovery, recover

MIN_ROWS = 32


def recover_signal(
    source: Source,
    *,
    seed: int = 0,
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
    timeout: float = 120.0,
    progress: bool = False,
    eta: float | None = None,
    noise_std: float | None = None,
    noise: Source | None = None,
    distribution: Distribution = "uniform",
    normalization: Normalization = "linf",
    max_iterations: int = 30,
) -> xr.Dataset:
    """Recover the hidden signal itself, up to a shift, on the current Dask scheduler.

    The options not listed here are those of `estimate`. The observations are read many times.

    Args:
        seed: Sets the random starts. The same seed gives the same result on any scheduler.
        max_iterations: The most steps in fitting each set of rows. A step reads them once.

    Returns:
        A Dataset with `signal`, centred on the observations' sample axis, `eta`, `noise_std`,
        `converged` and `reproducibility`, for each label of any further dimensions.
    """
    seed = check_integer("seed", seed, least=0)
    max_iterations = check_integer("max_iterations", max_iterations, least=1)
    laws = Laws.of(distribution, normalization)
    if laws.labels:
        raise DaskmraError(
            f"A signal is recovered under one law; got {laws.labels}. Compare them with estimate, "
            "and give the one of least misfit."
        )
    if any(law.learns_law or law.learns_exponent for law in laws):
        raise DaskmraError(
            "A signal is recovered under a named law; got 'auto'. See which one is near the "
            "scale_density and amplitude_exponent of estimate, and give that."
        )
    fit = FitOptions("adaptive", eta, noise_std, None, False, False, laws)
    check_one_noise_model(noise_std, noise)
    if isinstance(source, Groups):
        raise DaskmraError(
            "recover_signal takes one set of observations, not groups. Call it on each group, "
            "as in groups.map(daskmra.recover_signal, shortcut=False)."
        )
    opening = OpenOptions(
        variable, dim, dx, allow_missing_chunks, storage_options, sample_rate, row_dim, pool
    )
    # The likelihood reads every row, so the estimate that guides it must too.
    cleaning = Cleaning(detrend, bool(skip_invalid), bool(zero_pad), keep_outliers=True)
    run = run_options(None, storage_options, timeout, progress)
    opened = open_source(source, opening)
    _check_size(opened, fit)
    try:
        summary = summarize_opened(opened, cleaning, run)
    except InvalidRowError as error:
        raise located(error, source, opening, cleaning) from None
    _check_count(int(summary["n_observations"].min()))
    floor = None
    if noise is not None:
        floor = matched_noise(summary, noise_summary(noise, summary, opening, run))

    def estimate_of(summary: xr.Dataset, where: Where) -> xr.Dataset:
        # What matters of its doubts is said once, of the finished result.
        with warnings.catch_warnings(action="ignore", category=DaskmraWarning):
            return unbias(
                summary,
                eta=eta,
                noise_std=noise_std,
                noise=None if floor is None else floor.isel(where, missing_dims="ignore"),
                distribution=distribution,
                normalization=normalization,
            )

    def half_guide(passes: Passes, half: int, where: Where) -> Guide | None:
        rows = passes.half(half)
        own = replace(opened, data=rows, dims=(opened.dims[0], opened.dims[-1]), coords={})
        part = summarize_opened(own, cleaning, replace(run, progress=False))
        _check_count(2 * int(part["n_observations"]))
        return _guide(estimate_of(part, where), fit)

    estimate = estimate_of(summary, {})
    recoveries = []
    for where in each_label(summary):
        guide = _guide(estimate.isel(where), fit)
        if guide is None:
            recoveries.append(_nothing(opened.data.shape[-1], fit))
            continue
        rows = opened.array.data[:, *where.values()] if where else opened.array.data
        passes = Passes(rows, partial(clean_rows, cleaning=cleaning), run.timeout)
        halves = [half_guide(passes, half, where) for half in range(2)]
        with progress_bar("Recovering the signal from", passes.n_rows, show=progress) as advance:
            report = _in_rows(advance, passes.n_rows)
            recoveries.append(recover(passes, guide, halves, seed, max_iterations, report))

    result = label_waveforms(recoveries, estimate, opened)
    options = json.loads(estimate.attrs["options"])
    for name in ("method", "smoothing", "positive_transform", "wavelet_features", "keep_outliers"):
        del options[name]
    options |= {"seed": seed, "max_iterations": max_iterations}
    result = result.assign_attrs(format_attrs("waveform"), options=json.dumps(options))
    warn_of_doubts(result)
    return result


def _check_size(opened: Observations, fit: FitOptions) -> None:
    if (n_samples := opened.data.shape[-1]) > MAX_SAMPLES:
        raise DaskmraError(
            f"Records of {n_samples:,} samples are too long to recover a signal from: the limit "
            f"is {MAX_SAMPLES:,}. Crop or decimate them."
        )
    fit.check_size(n_samples)
    _check_count(opened.data.shape[0])


def _check_count(n_rows: int) -> None:
    if n_rows < MIN_ROWS:
        raise DaskmraError(
            f"Too few usable rows to recover a signal from: it takes {MIN_ROWS}, shared evenly "
            f"between two halves, and here they come to {n_rows}. Add observations."
        )


def _guide(estimate: xr.Dataset, fit: FitOptions) -> Guide | None:
    """Return what an estimate tells the recovery, or None if it found no signal."""
    axis = Axis.of(estimate)
    power, lower, floor = (
        estimate[name].values / axis.dx**2 for name in ("power", "power_lower", "noise_power")
    )
    if not power[1 : (axis.n_samples + 1) // 2].any():
        return None
    return Guide.of(
        axis.n_samples,
        power,
        lower,
        floor,
        eta=float(estimate["eta"]),
        eta_std=float(estimate["eta_std"]),
        gain_std=float(estimate["gain_std"]),
        detrend=detrend_of(estimate),
        dilations=fit.laws.at({}),
    )


def _nothing(n_samples: int, fit: FitOptions) -> Recovery:
    eta = math.nan if fit.eta is None else fit.eta
    return Recovery(np.zeros(n_samples), np.zeros((2, n_samples)), eta, math.nan, converged=False)


def _in_rows(advance: Callable[[int], None], n_rows: int) -> Callable[[float], None]:
    """Turn shares of the work into the whole rows that a progress bar counts."""
    done = 0.0

    def report(share: float) -> None:
        nonlocal done
        before, done = done, done + share * n_rows
        advance(round(done) - round(before))

    return report
