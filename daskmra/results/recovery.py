"""Recovering a waveform for each label, from the rows' average and the estimate of their power."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskmra.execution import one_blas_thread
from daskmra.inversion.options import FitOptions
from daskmra.progress import progress_bar
from daskmra.reduction.checkpoint_file import CheckpointFile
from daskmra.reduction.cleaning import Cleaning, clean_jointly
from daskmra.reduction.graph import RunOptions
from daskmra.results.estimate import estimate_from
from daskmra.results.guides import (
    classic_guide,
    given_noise,
    guide_from,
    is_jagged,
    leading_mixtures,
    strength_of,
)
from daskmra.results.labels import Where, each_label
from daskmra.results.noise import matched_noise
from daskmra.results.provenance import label_name
from daskmra.results.recoverable import check_count
from daskmra.results.summary_pass import summarize_rows
from daskmra.results.variables import Axis, format_attrs
from daskmra.results.waveform import Outcome, label_waveforms
from daskmra.sources.observations import Observations
from daskmra.waveform.guide import Given, Guide
from daskmra.waveform.journal import FILE_NAME, FORMAT_VERSION, Journal
from daskmra.waveform.passes import Passes, Selection
from daskmra.waveform.recovery import recover
from daskmra.waveform.sample import Average, Sample, unit_of
from daskmra.waveform.search import Leads
from daskmra.waveform.shapes import Real
from daskmra.waveform.starts import is_a_good_start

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
    checkpoint: str | None

    def waveform(self, summary: xr.Dataset) -> xr.Dataset:
        """Return the labelled waveform, given the summary of the rows."""
        check_count(int(summary["n_observations"].min()))
        noise = None if self.noise is None else matched_noise(summary, self.noise)
        joint = self.joint and label_name(self.joint)
        options = json.loads(summary.attrs["options"]) | self.fit.recorded()
        options = {name: value for name, value in options.items() if name not in _OF_SPECTRA_ONLY}
        options |= {
            "noise": None if noise is None else noise.attrs["source"],
            "seed": self.seed,
            "max_iterations": self.max_iterations,
            "joint": joint,
            "n_classes": self.n_classes,
        }
        apart = summary.isel({joint: 0}, drop=True) if joint else summary
        journal = self._journal(options | {"noise": noise is not None})
        with journal.recording():
            journal.witness("power", summary["mean_power"].values)
            if noise is not None:
                journal.witness("noise", noise["mean_power"].values)
            outcomes = [
                self._recover(
                    rows=rows_at(self.opened, where),
                    summary=summary.isel(where),
                    noise=None if noise is None else noise.isel(where, missing_dims="ignore"),
                    journal=journal,
                    name=f"label {number}",
                )
                for number, where in enumerate(each_label(apart))
            ]
        result = label_waveforms(outcomes, summary, self.opened, joint, self.n_classes)
        return result.assign_attrs(format_attrs("waveform"), options=json.dumps(options))

    def _journal(self, options: dict[str, Any]) -> Journal:
        file = None
        if self.checkpoint is not None:
            file = CheckpointFile(
                self.checkpoint, self.run.storage_options, FILE_NAME, FORMAT_VERSION
            )
        return Journal(file, {"shape": self.opened.data.shape, **options})

    def _recover(
        self,
        rows: da.Array,
        summary: xr.Dataset,
        noise: xr.Dataset | None,
        journal: Journal,
        name: str,
    ) -> Outcome:
        clean, n_usable = (
            partial(clean_jointly, cleaning=self.cleaning),
            int(summary["n_observations"].min()),
        )
        passes = Passes(rows, clean, n_usable, self.run.timeout)
        every, axis = Selection(passes.n_rows), Axis.of(summary)
        values = passes.sample(every.thinned(passes.sample_size // 2))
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
        journal.witness(f"averages of {name}", np.array([average.total for average in averages]))
        with one_blas_thread():
            scatter = pilot.scatter_window(given.n_trends)
            is_locked = whole.shows_a_signal(scatter)
            is_sharp = is_locked and is_a_good_start(whole, given, pilot)
            mixtures = leading_mixtures(pilot, unit)

        estimate, guide, mixture = None, None, mixtures[0]
        own: list[Guide | None] = [None, None]
        if self.joint is None and not is_sharp:
            estimate = estimate_from(summary, noise, self.fit)
        elif not is_sharp:
            noise = None
            estimates = [self._estimate(rows, mixture, noise) for mixture in mixtures]
            best = int(np.argmax([strength_of(estimate) for estimate in estimates]))
            estimate, mixture = estimates[best], mixtures[best]
        # The mixture has a norm of 1 in the data's units, and a variance near 1 in working ones.
        size = float(np.linalg.norm(mixture * unit))
        if estimate is not None:
            read = classic_guide if is_jagged(estimate, given) else guide_from
            if guide := read(estimate, given, size):
                estimates = [
                    self._estimate(passes.rows_of(half), mixture, noise) for half in halves
                ]
                own = [read(half, given, size) for half in estimates]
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
            fit = partial(
                recover,
                passes,
                leads,
                guide,
                given,
                max_iterations=self.max_iterations,
                report=_in_rows(advance, passes.n_rows),
                journal=journal,
            )
            found = journal.step(name, fit)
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
