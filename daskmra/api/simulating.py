"""Simulated observations, labelled as real ones are."""

import json
import math
import secrets

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from daskmra._version import __version__
from daskmra.dilations import Dilations, Distribution, Normalization
from daskmra.errors import check_choice, check_integer, check_number
from daskmra.results.variables import Axis
from daskmra.rows import as_dask
from daskmra.simulation.model import Model, SimulatedRows, warn_if_grid_distorts
from daskmra.simulation.paper_signals import paper_signal
from daskmra.simulation.signals import (
    Function,
    Grid,
    Signal,
    SpatialSignal,
    check_samples,
    from_samples,
)
from daskmra.sources.spacing import Positions, check_even

_PAPER_SAMPLES, _PAPER_DX = 1024, 1 / 32


def simulate(
    signal: str | Function | ArrayLike,
    n_observations: int,
    *,
    eta: float = 1 / math.sqrt(12),
    noise_std: float = 8.0,
    seed: int | None = None,
    n_samples: int | None = None,
    dx: float | None = None,
    max_shift: float | None = None,
    gain_std: float = 0.0,
    distribution: Distribution = "uniform",
    normalization: Normalization = "linf",
    dtype: DTypeLike = "float32",
    chunk_rows: int | None = None,
) -> xr.Dataset:
    """Simulate y(x) = f((x − t) / (1 − τ)) + noise, lazily. The defaults are the paper's setting.

    Args:
        signal: "f1" to "f8", a vectorised function of x, or samples `dx` apart. It is centred
            on x = 0, the middle of the window.
        n_observations: The number of rows.
        eta: Standard deviation of τ. 0 gives classic multi-reference alignment.
        noise_std: Standard deviation of the white noise per sample (the paper's σ/√dx).
        seed: The same seed gives the same rows, whatever the chunking, the scheduler or the
            number of rows. By default one is drawn, and recorded in the attributes.
        n_samples: Samples in a row: by default 1024, or as many as `signal` has.
        dx: The spacing of the samples: by default 1/32, or that of a DataArray's coordinate.
        max_shift: Shifts t are uniform on ±`max_shift`, in units of x. By default they cover
            the whole window. What leaves one end of the window comes in at the other.
        gain_std: Standard deviation of a normal gain of mean 1, drawn for each row.
        distribution: The shape of the law of τ: "uniform", "normal", "triangular" or a SciPy
            distribution. Its mean is moved to 0 and its spread to η.
        normalization: The norm that a dilation preserves: "linf" (the height), "l2" or "l1".
        dtype: "float32" or "float64".
        chunk_rows: Rows in a Dask chunk; by default about 16 MiB of them.

    Returns:
        A Dataset of lazy `observations`, with `true_signal` and `true_power`.
    """
    if dx is None:
        dx = _spacing_of(signal) or _PAPER_DX
        if dx < 0:
            signal, dx = np.asarray(signal)[::-1], -dx
    if not (isinstance(signal, str) or callable(signal)):
        signal = check_samples(signal)
    if n_samples is None:
        n_samples = max(4, signal.size) if isinstance(signal, np.ndarray) else _PAPER_SAMPLES
    grid = Grid(
        check_integer("n_samples", n_samples, least=4), check_number("dx", dx, positive=True)
    )
    precision = _precision(dtype)
    dilations = Dilations.of(distribution, normalization)
    settings = {
        "eta": check_number("eta", eta, below=dilations.eta_limit),
        "noise_std": check_number("noise_std", noise_std),
        "gain_std": check_number("gain_std", gain_std),
        "max_shift": grid.length / 2 if max_shift is None else check_number("max_shift", max_shift),
    }
    seed = secrets.randbits(48) if seed is None else check_integer("seed", seed, least=0)
    model = Model(_as_signal(signal, grid), grid, dilations, seed=seed, **settings)
    rows = SimulatedRows(model, check_integer("n_observations", n_observations, least=1), precision)
    if chunk_rows is not None:
        check_integer("chunk_rows", chunk_rows, least=1)
    true_signal = model.signal.samples(grid)
    warn_if_grid_distorts(model)

    axis = Axis(grid.n_samples, grid.dx)
    name = signal if isinstance(signal, str) else "given by the user"
    law = {"distribution": dilations.name, "normalization": normalization}
    return xr.Dataset(
        {
            "observations": axis.label("observations", as_dask(rows, chunk_rows)),
            "true_signal": axis.label("true_signal", true_signal),
            "true_power": axis.label("true_power", np.abs(np.fft.rfft(true_signal) * grid.dx) ** 2),
        },
        coords={"x": axis.label("x", grid.x), **axis.frequency_coords()},
        attrs={
            "daskmra_version": __version__,
            "simulation": json.dumps({"signal": name, "seed": seed, **settings, **law}),
        },
    )


def _spacing_of(signal: object) -> float | None:
    if not isinstance(signal, xr.DataArray) or signal.ndim != 1:
        return None
    name = str(signal.dims[0])
    positions = Positions.of(signal[name].variable) if name in signal.coords else None
    if positions is None or signal.size < 2:
        return None
    check_even(positions, signal[name].variable, name, "the signal")
    return positions.step


def _precision(dtype: DTypeLike) -> np.dtype[np.floating]:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    check_choice("dtype", name, ("float32", "float64"))
    # Going by the name drops a foreign byte order, in which NumPy cannot draw.
    return np.dtype(name)


def _as_signal(signal: str | Function | ArrayLike, grid: Grid) -> Signal:
    if isinstance(signal, str):
        return paper_signal(signal, grid)
    return SpatialSignal(signal) if callable(signal) else from_samples(signal, grid.dx)
