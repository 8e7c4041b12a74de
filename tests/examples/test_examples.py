"""The examples run as written."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import daskmra

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")

    return run


def test_quick_start(run):
    names = run("quick_start.py")
    assert float(names["result"]["eta"]) == pytest.approx(0.2, abs=0.03)
    assert names["error"] < 0.5 * names["uncorrected"]
    assert Path("quick_start.png").stat().st_size > 0


@pytest.mark.slow
def test_channels(run):
    names = run("channels.py")
    np.testing.assert_allclose(names["peaks"], [16, 24, 32], atol=1)
    np.testing.assert_allclose(names["by_task"]["eta"], 0.25 / np.sqrt(3), atol=0.04)
    assert daskmra.load("channels.nc").attrs["experiment"] == "bursts"


@pytest.mark.slow
def test_own_recordings(run):
    data = daskmra.simulate("f1", 500, n_samples=256, eta=0.15, noise_std=0.1, seed=0)
    np.savetxt("mine.csv", data["observations"] + 3, delimiter=";", fmt="%.4f")
    run("own_recordings.py", "mine.csv", "--sample-rate", "32")
    result = daskmra.load("estimate.nc")
    assert float(result["eta"]) == pytest.approx(0.15, abs=0.02)
    assert float(result["noise_std"]) == pytest.approx(0.1, rel=0.05)
    assert result["frequency"][-1] == 16
    assert Path("estimate.png").stat().st_size > 0
    with pytest.raises(SystemExit, match=r"absent\.csv does not exist"):
        run("own_recordings.py", "absent.csv")
