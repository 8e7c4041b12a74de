"""The paper's figures, drawn from our runs."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import daskmra
from benchmarks.accuracy import cases
from benchmarks.accuracy.tables import select
from benchmarks.accuracy.trials import LOG2_COUNTS
from daskmra.inversion.smoothing import smooth

_OMEGA_STEP, _FLOOR, _SIGMA_SQUARED = np.pi / 16, 64.0, 2.0


def error_decay(rows: pd.DataFrame) -> Figure:
    """Draw the mean error against M with standard errors, as in the paper's figures 3 and 5."""
    figure = Figure((12, 6), layout="constrained")
    decay = select(rows, experiment="decay")
    for axes, signal in zip(
        figure.subplots(2, 4, sharex=True).flat, cases.PAPER_SIGNALS, strict=True
    ):
        for method, colour in (("paper", "#D55E00"), ("adaptive", "#0072B2")):
            for given, style in ((True, "--"), (False, "-")):
                runs = select(decay, signal=signal, method=method, given=given)
                errors = runs.groupby("log2_count")["error"].agg(["mean", "sem"]).query("mean > 0")
                name = f"{method}, moments {'given' if given else 'learned'}"
                axes.errorbar(
                    errors.index, errors["mean"], errors["sem"], ls=style, color=colour, label=name
                )
        axes.set(title=signal, yscale="log", xticks=range(4, 21, 4), xlabel="log₂ M")
        axes.set_ylabel("absolute error" if signal == "f8" else "relative error")
        if signal != "f8":
            axes.set_ylim(2e-3, 4)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def theory_gap(runs: int, work: Path) -> Figure:
    """Draw the two reasons why the paper's error falls like M^(−1/4) and not M^(−1/3)."""
    figure = Figure((11, 4), layout="constrained")
    smoothing, noise = figure.subplots(1, 2)

    widths = np.geomspace(0.05, _width(12), 30)
    simulated = widths >= _width(20)
    for signal in ("f1", "f2", "f3"):
        errors = _smoothing_errors(signal, widths)
        small, large = (
            np.polyfit(np.log(widths[part]), np.log(errors[part]), 1)[0]
            for part in (~simulated, simulated)
        )
        smoothing.loglog(widths, errors, label=f"{signal}: slopes {small:.2f} and {large:.2f}")
    smoothing.axvline(_width(20), color="black", linestyle="--", linewidth=1)
    smoothing.set(title="Smoothing; M ≤ 2²⁰ lies right of the line", xlabel="L")
    smoothing.set_ylabel("‖ω (g_η′ − g_η′ ∗ φ_L)‖")

    counts = np.array([k for k in LOG2_COUNTS if k >= 12])
    terms = np.mean([[_noise_terms(run, k, work) for k in counts] for run in range(runs)], axis=0)
    for values, name in zip(terms.T, ("‖g_σ ∗ φ_L′‖", "Young's bound, ‖g_σ‖ ‖φ_L′‖₁"), strict=True):
        slope = np.polyfit(counts, np.log2(values), 1)[0]
        noise.semilogy(counts, values, "o-", label=f"{name}: slope {slope:.2f}")
    noise.set(title="Additive noise", xlabel="log₂ M", ylabel="norm", xticks=counts)
    for axes in (smoothing, noise):
        axes.legend()
    return figure


def _width(log2_count: int) -> float:
    return 5 * (_SIGMA_SQUARED**2 / 2**log2_count) ** (1 / 6)


def _smoothing_errors(signal: str, widths: np.ndarray) -> np.ndarray:
    truth = daskmra.simulate(signal, 1)
    omega, power = truth["omega"].values, truth["true_power"].values
    scales = np.linspace(0.5, 1.5, 2001)[:, None]
    average = np.mean(scales**2 * np.interp(scales * omega, omega, power), axis=0)
    exact = smooth(average, 1024, 0.0)[1]
    smoothed = [smooth(average, 1024, width / _OMEGA_STEP)[1] for width in widths]
    return np.linalg.norm(np.arange(omega.size) * (smoothed - exact), axis=1)


def _noise_terms(run: int, log2_count: int, work: Path) -> tuple[float, float]:
    noise = cases.summary(cases.Case("f8", run), log2_count, work)["mean_power"].values - _FLOOR
    width = _width(log2_count) / _OMEGA_STEP
    bound = np.linalg.norm(noise) * np.sqrt(2 / np.pi) / width
    return float(np.linalg.norm(smooth(noise, 1024, width)[1])), float(bound)
