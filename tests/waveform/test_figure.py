import numpy as np

import daskmra
from tests.waveform.truth import STORED, N


def test_the_figure_shows_the_signal_and_its_halves():
    stored = daskmra.load(STORED)
    whole, halves = daskmra.plot(stored).axes
    np.testing.assert_array_equal(whole.lines[0].get_xydata().T, [stored["time"], stored["signal"]])
    assert (whole.get_xlabel(), whole.get_ylabel()) == ("time [s]", "signal [mV]")
    assert [line.get_ydata().max() for line in halves.lines[1:]] == list(
        stored["half_signal"].max("time")
    )
    assert f"{float(stored['reproducibility']):.3f}" in halves.get_title()


def test_the_command_draws_even_when_there_is_no_signal(cli, tmp_path):
    np.save(tmp_path / "noise.npy", np.random.default_rng(0).normal(size=(100, N)))
    cli("recover", tmp_path / "noise.npy", "--plot", tmp_path / "noise.png")
    assert (tmp_path / "noise.png").read_bytes().startswith(b"\x89PNG")
