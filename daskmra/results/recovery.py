"""Recovering a waveform for each label, guided by the estimate of its spectrum."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from daskmra.errors import DaskmraError
from daskmra.inversion.adaptive import MAX_SAMPLES
from daskmra.inversion.options import FitOptions, Laws
from daskmra.progress import progress_bar
from daskmra.reduction.cleaning import Cleaning, clean_rows
from daskmra.reduction.graph import RunOptions
from daskmra.results.continuous import check_is_cut
from daskmra.results.estimate import estimate_from
from daskmra.results.labels import each_label
from daskmra.results.noise import matched_noise
from daskmra.results.summary import detrend_of
from daskmra.results.summary_pass import summarize_rows
from daskmra.results.variables import Axis, format_attrs
from daskmra.results.waveform import label_waveforms
from daskmra.sources.groups import Groups
from daskmra.sources.observations import Observations
from daskmra.waveform.guide import Guide
from daskmra.waveform.passes import Passes
from daskmra.waveform.recovery import Recovery, recover

# Each half must have enough rows for an estimate of its own.
MIN_ROWS = 32
_OF_SPECTRA_ONLY = {
    "method",
    "smoothing",
    "positive_transform",
    "wavelet_features",
    "keep_outliers",
}


@dataclass(frozen=True, kw_only=True)
class WaveformJob:
    """The rows to recover a waveform from, and the options of each step."""

    opened: Observations
    noise: xr.Dataset | None
    cleaning: Cleaning
    fit: FitOptions
    run: RunOptions
    seed: int
    max_iterations: int

    def waveform(self, summary: xr.Dataset) -> xr.Dataset:
        """Return the labelled waveform, given the summary of the rows."""
        _check_count(int(summary["n_observations"].min()))
        noise = None if self.noise is None else matched_noise(summary, self.noise)
        estimate = estimate_from(summary, noise, self.fit)
        recoveries = [
            self._recover(
                rows=self.opened.values[:, *where.values()] if where else self.opened.values,
                estimate=estimate.isel(where),
                noise=None if noise is None else noise.isel(where, missing_dims="ignore"),
            )
            for where in each_label(summary)
        ]
        options = json.loads(estimate.attrs["options"])
        options = {name: value for name, value in options.items() if name not in _OF_SPECTRA_ONLY}
        options |= {"seed": self.seed, "max_iterations": self.max_iterations}
        result = label_waveforms(recoveries, estimate, self.opened)
        return result.assign_attrs(format_attrs("waveform"), options=json.dumps(options))

    def _recover(self, rows: da.Array, estimate: xr.Dataset, noise: xr.Dataset | None) -> Recovery:
        guide = _guide(estimate, self.fit)
        if guide is None:
            return _nothing(self.opened.n_samples, self.fit)
        passes = Passes(rows, partial(clean_rows, cleaning=self.cleaning), self.run.timeout)
        halves = [self._guide_from(passes.half(half), noise) for half in range(2)]
        title = "Recovering the signal from"
        with progress_bar(title, passes.n_rows, show=self.run.progress) as advance:
            report = _in_rows(advance, passes.n_rows)
            return recover(passes, guide, halves, self.seed, self.max_iterations, report)

    def _guide_from(self, half: da.Array, noise: xr.Dataset | None) -> Guide | None:
        dims = (self.opened.dims[0], self.opened.dims[-1])
        own = replace(self.opened, data=half, dims=dims, coords={}, read_row_labels=dict)
        summary = summarize_rows(own, self.cleaning, replace(self.run, progress=False))
        _check_count(2 * int(summary["n_observations"]))
        return _guide(estimate_from(summary, noise, self.fit), self.fit)


def check_one_named_law(laws: Laws) -> None:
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


def check_not_grouped(source: object) -> None:
    if isinstance(source, Groups):
        raise DaskmraError(
            "recover_signal takes one set of observations, not groups. Call it on each group, "
            "as in groups.map(daskmra.recover_signal, shortcut=False)."
        )


def check_recoverable(opened: Observations, fit: FitOptions) -> None:
    check_is_cut(opened)
    if (n_samples := opened.n_samples) > MAX_SAMPLES:
        raise DaskmraError(
            f"Records of {n_samples:,} samples are too long to recover a signal from: the limit "
            f"is {MAX_SAMPLES:,}. Crop or decimate them; a continuous recording has to be cut into "
            "events first."
        )
    fit.check_size(n_samples)
    _check_count(opened.n_rows)


def _check_count(n_rows: int) -> None:
    if n_rows < MIN_ROWS:
        raise DaskmraError(
            f"Too few usable rows to recover a signal from: it takes {MIN_ROWS}, shared evenly "
            f"between two halves, and here they come to {n_rows}. Add observations; a continuous "
            "recording has to be cut into events first."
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
