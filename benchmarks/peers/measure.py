"""One timed fit, on one thread, with imports and compilation left out."""

import time
import warnings
from functools import cache
from importlib.metadata import version
from typing import Any

import dask
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peers.methods import METHODS


def measure(name: str, rows: np.ndarray) -> dict[str, Any]:
    method = METHODS[name]
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        with warnings.catch_warnings(action="ignore"):
            _warm_up(name, n_channels=min(rows.shape[1], 2))
        if method.package == "affinewarp":
            _seed_numba()
        with warnings.catch_warnings(record=True, action="always") as caught:
            start = time.process_time()
            fit = method.fit(rows.copy())
            seconds = time.process_time() - start
    return {
        "version": f"{method.package} {version(method.package)}",
        "seconds": seconds,
        "warnings": sorted({str(warning.message) for warning in caught}),
        **fit.to_json(),
    }


@cache
def _warm_up(name: str, n_channels: int) -> None:
    """Numba compiles for each memory layout, and that of one channel differs from several's."""
    random = np.random.default_rng(0)
    pulses = np.exp(-(((np.arange(32) - random.uniform(13, 19, (32, 1, 1))) / 3) ** 2))
    METHODS[name].fit(pulses + random.normal(0, 0.05, (32, n_channels, 32)))


def _seed_numba() -> None:
    """affinewarp's random search draws from Numba's generator, which only compiled code seeds."""
    import numba

    numba.set_num_threads(1)
    numba.njit(lambda: np.random.seed(0))()  # noqa: NPY002
