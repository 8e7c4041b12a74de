"""Each reader of a command's output sees each warning once."""

import contextlib
import json
import os
import subprocess
import sys

import numpy as np
import pytest

WARNING = "and then padded"


@pytest.fixture
def arguments(tmp_path):
    rows = np.tile(np.hanning(32), (8, 1))
    np.save(tmp_path / "rows.npy", np.pad(rows, [(0, 0), (0, 16)], constant_values=np.nan))
    return ["summarize", tmp_path / "rows.npy", "--zero-pad", "--detrend", "constant"]


def run(arguments, **streams):
    return subprocess.run([sys.executable, "-m", "daskmra", *arguments], check=True, **streams)


def on_a_terminal(arguments, **streams):
    """Return the finished process, and what the terminal showed."""
    screen, terminal = pytest.importorskip("pty").openpty()
    process = run(
        [*arguments, "--no-progress"], **{"stdout": terminal, "stderr": terminal} | streams
    )
    os.close(terminal)
    shown = b""
    # Linux ends a terminal's output with an error.
    with contextlib.suppress(OSError):
        while more := os.read(screen, 4096):
            shown += more
    os.close(screen)
    return process, shown.decode()


def test_a_terminal_shows_it_once(arguments):
    _, shown = on_a_terminal(arguments)
    assert "observations" in shown
    assert shown.count(WARNING) == 1


def test_a_redirected_report_holds_it_and_the_terminal_shows_it(arguments):
    process, shown = on_a_terminal(arguments, stdout=subprocess.PIPE)
    assert process.stdout.decode().count(WARNING) == shown.count(WARNING) == 1


def test_one_pipe_for_both_streams_gets_it_once(arguments):
    process = run(arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    assert process.stdout.decode().count(WARNING) == 1


def test_json_holds_it_and_so_does_a_later_report(arguments, cli, tmp_path):
    first = cli(*arguments, "--json", "-o", tmp_path / "summary.nc")
    assert WARNING in json.loads(first.stdout)["warnings"][0]
    assert first.stderr.count(WARNING) == 1
    assert cli("show", tmp_path / "summary.nc").stdout.count(WARNING) == 1
