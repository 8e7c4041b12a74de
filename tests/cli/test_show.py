"""`daskmra show` on a source, and the layout of each command's help."""

import json
import re
import shlex

import click
import numpy as np
import pytest
import xarray as xr

import daskmra
from daskmra.cli import main
from daskmra.plotting.observations import plot_observations
from daskmra.sources.opening import open_source
from daskmra.sources.options import OpenOptions


@pytest.fixture
def trials():
    values = np.random.default_rng(0).normal(size=(40, 2, 32))
    coords = {
        "time": ("time", np.arange(32) / 250 - 0.02, {"units": "s"}),
        "channel": np.array(["Cz", "Pz"], object),
        "condition": ("trial", np.array(["go", "st\nop"] * 20, object)),
        "rt": ("trial", np.r_[np.nan, np.linspace(0.3, 0.5, 39)], {"units": "s"}),
    }
    return xr.DataArray(values, coords, ("trial", "channel", "time"), "eeg", {"units": "µV"})


@pytest.fixture
def store(trials, tmp_path):
    encoding = {"eeg": {"chunks": (10, 2, 32)}}
    trials.to_zarr(tmp_path / "a.zarr", encoding=encoding, consolidated=False)
    return tmp_path / "a.zarr"


def test_it_tells_how_a_source_will_be_read_without_reading_it(cli, store):
    for chunk in range(4):
        (store / f"eeg/c/{chunk}/0/0").unlink()
    report = cli("show", store).stdout
    for expected in (
        r"shape +40 × 2 × 32, float64",
        r"rows +40 along trial",
        r"further +2 along channel",
        r"samples +32 along time",
        r"spacing +0.004 s \(250 Hz\)",
        r"units +µV",
        r"label +channel: Cz, Pz",
        r"label +condition along trial: go, 'st\\nop'",
        r"label +rt along trial: 0.3 to 0.5 s \(1 missing\)",
    ):
        assert re.search(f"^{expected}", report, re.M), expected


def test_it_follows_the_flags_and_gives_json(cli, rows, tmp_path):
    np.save(tmp_path / "a.npy", rows)
    report = json.loads(cli("show", tmp_path / "a.npy", "--json").stdout)
    assert (report["shape"], report["dx"], len(report["notes"])) == ([24, 32], 1, 2)
    run = cli("show", tmp_path / "a.npy", "--json", "--dim", 0, "--sample-rate", 8)
    report = json.loads(run.stdout)
    assert (report["shape"], report["dx"], report["notes"]) == ([32, 24], 0.125, [])


def test_it_says_when_a_recording_is_continuous(cli, tmp_path):
    np.save(tmp_path / "a.npy", np.arange(9000.0))
    assert "cut into events" in cli("show", tmp_path / "a.npy", "--plot", tmp_path / "a.png").stdout
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_figure_draws_the_first_rows_and_their_mean(trials):
    figure = plot_observations(open_source(trials, OpenOptions()))
    for axes, name in zip(figure.axes, ["Cz", "Pz"], strict=True):
        *rows, mean = axes.lines
        expected = trials.sel(channel=name)[:8]
        np.testing.assert_allclose([row.get_ydata() for row in rows], expected)
        np.testing.assert_allclose(mean.get_ydata(), expected.mean("trial"))
        np.testing.assert_allclose(mean.get_xdata(), trials["time"], atol=1e-12)
        assert (axes.get_title("left"), axes.get_ylabel()) == (f"channel = {name}", "value [µV]")


def test_what_show_cannot_do(cli, store, tmp_path):
    assert "daskmra convert" in cli("show", store, "-o", tmp_path / "b.nc", status=1).stderr
    daskmra.save(daskmra.summarize(store), tmp_path / "s.nc")
    assert "one stored result" in cli("show", tmp_path / "s.nc", store, status=1).stderr


@pytest.mark.parametrize("name", main.commands)
def test_help_has_an_example_that_parses_and_every_flag_in_a_group(cli, name):
    command, text = main.commands[name], cli(name, "--help").stdout
    titles = re.findall(r"^(\w[\w ]+):$", text, re.M)
    assert titles[:2] == ["Example", "Common options"]
    (example,) = re.findall(rf"^  daskmra {name} (.*)", text, re.M)
    command.make_context(name, shlex.split(example))
    flags = [flag for flag in command.params if isinstance(flag, click.Option)]
    assert set(command.common.split()) <= {flag.name for flag in flags}
    grouped = text.partition("Common options:")[2].partition("Other options:")[0]
    assert not [flag.name for flag in flags if flag.opts[-1] not in grouped]
