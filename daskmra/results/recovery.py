"""Recovering a waveform for each label, from the rows' average and the estimate of their power."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from daskmra.execution import one_blas_thread
from daskmra.inversion.options import FitOptions
from daskmra.progress import progress_bar
from daskmra.reduction.cleaning import Cleaning, clean_jointly
from daskmra.reduction.graph import RunOptions
from daskmra.results.estimate import estimate_from
from daskmra.results.guides import given_noise, guide_from, leading_mixtures, strength_of
from daskmra.results.labels import Where, each_label
from daskmra.results.noise import matched_noise
from daskmra.results.provenance import label_name
from daskmra.results.recoverable import check_count
from daskmra.results.summary_pass import summarize_rows
from daskmra.results.variables import Axis, format_attrs
from daskmra.results.waveform import Outcome, label_waveforms
from daskmra.sources.observations import Observations
from daskmra.waveform.guide import Given
from daskmra.waveform.passes import Passes, Selection
from daskmra.waveform.recovery import recover, sample_size
from daskmra.waveform.sample import Average, Sample, unit_of
from daskmra.waveform.search import Leads
from daskmra.waveform.shapes import Real
from daskmra.waveform.starts import is_a_good_start
from daskmra.waveform.window import Window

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
    joint: str | None
    n_classes: int

    def waveform(self, summary: xr.Dataset) -> xr.Dataset:
        """Return the labelled waveform, given the summary of the rows."""
        check_count(int(summary["n_observations"].min()))
        noise = None if self.noise is None else matched_noise(summary, self.noise)
        joint = self.joint and label_name(self.joint)
        apart = summary.isel({joint: 0}, drop=True) if joint else summary
        outcomes = [
            self._recover(
                rows=rows_at(self.opened, where),
                summary=summary.isel(where),
                noise=None if noise is None else noise.isel(where, missing_dims="ignore"),
            )
            for where in each_label(apart)
        ]
        options = json.loads(summary.attrs["options"]) | self.fit.recorded()
        options = {name: value for name, value in options.items() if name not in _OF_SPECTRA_ONLY}
        options |= {
            "noise": None if noise is None else noise.attrs["source"],
            "seed": self.seed,
            "max_iterations": self.max_iterations,
            "joint": joint,
            "n_classes": self.n_classes,
        }
        result = label_waveforms(outcomes, summary, self.opened, joint, self.n_classes)
        return result.assign_attrs(format_attrs("waveform"), options=json.dumps(options))

    def _recover(self, rows: da.Array, summary: xr.Dataset, noise: xr.Dataset | None) -> Outcome:
        passes = Passes(rows, partial(clean_jointly, cleaning=self.cleaning), self.run.timeout)
        every, axis = Selection(passes.n_rows), Axis.of(summary)
        values = passes.sample(every.thinned(sample_size(passes) // 2))
        check_count(len(values))
        passes.unit = unit = unit_of(values)
        pilot = Sample(values / unit[:, None])
        given = Given(
            eta=self.fit.eta,
            noise=given_noise(self.fit.noise_std, noise, unit, axis),
            dilations=self.fit.laws.at({}),
            n_classes=self.n_classes,
            keeps_baseline=self.cleaning.detrend is None,
            n_trends=2 if self.cleaning.detrend == "linear" else 1,
        )
        halves = [replace(every, half=half) for half in range(2)]
        averages = [passes.average(half, pilot.energy_limit) for half in halves]
        check_count(2 * min(average.n_rows for average in averages))
        whole = Average.of_parts(averages)
        with one_blas_thread():
            scatter = Window(*[axis.n_samples] * 2, given.n_trends, pilot.scatter(given.n_trends))
            is_locked = whole.shows_a_signal(scatter)
            is_sharp = is_locked and is_a_good_start(whole, given, pilot)
            mixtures = leading_mixtures(pilot, unit)

        estimate, guide, own, mixture = None, None, [None, None], mixtures[0]
        if self.joint is None and not is_sharp:
            estimate = estimate_from(summary, noise, self.fit)
        elif not is_sharp:
            noise = None
            estimates = [self._estimate(rows, mixture, noise) for mixture in mixtures]
            best = int(np.argmax([strength_of(estimate) for estimate in estimates]))
            estimate, mixture = estimates[best], mixtures[best]
        # The mixture has a norm of 1 in the data's units, and a variance near 1 in working ones.
        size = float(np.linalg.norm(mixture * unit))
        if estimate is not None and (guide := guide_from(estimate, given, size)):
            estimates = [self._estimate(passes.rows_of(half), mixture, noise) for half in halves]
            own = [guide_from(half, given, size) for half in estimates]
        background = (given.noise or scatter.noise).in_units(unit)
        outcome = Outcome(estimate, whole.n_rows, background, given)
        if guide is None and not is_locked:
            return outcome

        seeds = np.random.SeedSequence(self.seed).spawn(2)
        leads = [
            Leads(
                guide=own[i] if is_locked else own[i] or guide,
                average=averages[i] if is_locked else None,
                mixture=mixture * unit / size,
                seed=seeds[i],
            )
            for i in range(2)
        ]
        title = "Recovering the signal from"
        with progress_bar(title, passes.n_rows, show=self.run.progress) as advance:
            found = recover(
                passes,
                leads,
                guide,
                given,
                max_iterations=self.max_iterations,
                report=_in_rows(advance, passes.n_rows),
            )
        if not (is_locked or all(own)):
            # A half that borrowed the whole's guide is not independent of the other.
            found = replace(found, reproducibility=np.nan * found.reproducibility)
        return replace(outcome, recovery=found.in_units(unit))

    def _estimate(self, rows: da.Array, mixture: Real, noise: xr.Dataset | None) -> xr.Dataset:
        """Estimate the power of some rows, or of one mixture of their channels."""
        if rows.ndim == 3:
            rows = rows.rechunk({1: -1}).map_blocks(
                partial(np.matmul, mixture), drop_axis=1, meta=np.empty((0, 0))
            )
        dims = (self.opened.dims[0], self.opened.dims[-1])
        own = replace(self.opened, data=rows, dims=dims, coords={}, read_row_labels=dict)
        summary = summarize_rows(own, self.cleaning, replace(self.run, progress=False))
        return estimate_from(summary, noise, self.fit)


def rows_at(opened: Observations, where: Where) -> da.Array:
    """Return the rows at one label, with any dimension that `where` leaves out kept whole."""
    index = [where.get(label_name(dim), slice(None)) for dim in opened.dims[1:-1]]
    return opened.values[:, *index] if where else opened.values


def _in_rows(advance: Callable[[int], None], n_rows: int) -> Callable[[float], None]:
    """Turn shares of the work into the whole rows that a progress bar counts."""
    done = 0.0

    def report(share: float) -> None:
        nonlocal done
        before, done = done, done + share * n_rows
        advance(round(done) - round(before))

    return report
