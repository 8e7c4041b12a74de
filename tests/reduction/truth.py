"""The answer of the pass by plain NumPy, and a source that records what is read from it."""

import uuid

import numpy as np

from daskmra.reduction.bands import band_edges
from daskmra.rows import RowReader


def noise(*shape, dtype="f8", seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(dtype)


def assert_summarizes(summary, rows, *, dx=1.0, repeats=1, rtol=1e-11):
    """Check a summary of `rows`, each taken `repeats` times."""
    power = np.abs(np.fft.rfft(np.asarray(rows, float)) * dx) ** 2
    edges = band_edges(rows.shape[-1])
    bands = np.stack([part.sum(axis=1) for part in np.split(power, edges[1:-1], axis=1)])
    covariance = np.cov(bands, fweights=np.full(len(rows), repeats))
    assert summary["n_observations"] == len(rows) * repeats
    np.testing.assert_allclose(summary["mean_power"], power.mean(axis=0), rtol=rtol)
    scale = np.outer(*[np.sqrt(np.diag(covariance))] * 2)
    np.testing.assert_allclose(summary["band_covariance"] / scale, covariance / scale, atol=rtol)


class RecordedRows(RowReader):
    """Rows in small blocks, so that a little data makes many tasks."""

    block_rows = chunk_rows = 10

    def __init__(self, values, identity="recorded", on_read=None):
        self.values, self.identity, self.on_read = values, identity, on_read
        self.shape, self.dtype = values.shape, values.dtype
        self.reads = []
        # Equal readers share one Dask array, and each of these must log its own reads.
        self.token = uuid.uuid4().hex

    def read(self, start, stop):
        if self.on_read is not None:
            self.on_read(start)
        self.reads.append((start, stop))
        return self.values[start:stop]
