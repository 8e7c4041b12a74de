"""Checks of a source against NumPy's own mean periodogram, in Python and on the command line."""

import json
import os
import re

import numpy as np
import pytest

import daskmra


@pytest.fixture
def rows():
    return np.random.default_rng(0).normal(size=(24, 32)).round(4)


def _flags(options):
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        text = json.dumps(value) if isinstance(value, dict) else value
        if isinstance(value, list):
            text = ",".join(map(str, value)) or "none"
        if isinstance(value, bool):
            yield flag if value else flag.replace("--", "--no-")
        else:
            yield f"{flag}={text}"


@pytest.fixture
def reads_as(cli):
    """Assert that a source gives the summary of `rows`, sampled `step` apart."""

    def check(source, rows, step=1.0, rtol=1e-9, **options):
        summary = daskmra.summarize(source, **options)
        rows = np.asarray(rows, float)
        expected = np.mean(np.abs(np.fft.rfft(rows) * step) ** 2, axis=0)
        np.testing.assert_allclose(summary["mean_power"], expected, rtol, 1e-20 * expected.max())
        np.testing.assert_allclose(
            summary["frequency"], np.fft.rfftfreq(rows.shape[-1], step), rtol
        )
        assert (summary["n_observations"] == len(rows)).all()
        if isinstance(source, str | os.PathLike):
            run = cli("summarize", source, "--json", *_flags(options))
            report = json.loads(run.stdout)
            assert report["n_observations"] == summary["n_observations"].values.tolist()
            assert (report["n_samples"], report["dx"]) == (rows.shape[-1], summary.attrs["dx"])
            assert run.stderr == ""
        return summary

    return check


@pytest.fixture
def refuses(cli):
    """Assert that a source is refused with a message that matches `pattern` and names the file."""

    def check(source, pattern, **options):
        with pytest.raises(daskmra.DaskmraError, match=pattern) as refusal:
            daskmra.summarize(source, **options)
        if isinstance(source, str | os.PathLike):
            message = cli("summarize", source, *_flags(options), status=1).stderr
            assert re.search(pattern, message)
            assert os.path.basename(source) in message
        return str(refusal.value)

    return check
