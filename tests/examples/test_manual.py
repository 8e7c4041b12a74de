"""The manual's code runs as written, its links lead somewhere, and it names every option."""

import doctest
import inspect
import re
import shlex
import shutil
import textwrap
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import s3fs
from scipy.signal import find_peaks

import daskmra
from daskmra.results.variables import OF_AN_ALIGNMENT, OF_EVENTS, VARIABLES
from daskmra.sources.arrange import arrange
from daskmra.sources.file import File
from daskmra.sources.options import OpenOptions
from daskmra.sources.stored_arrays import find_in_catalog

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("deploy/**/*.md")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "name"),
    [
        ("docs/getting-started.md", "result"),
        ("docs/data.md", "result"),
        ("docs/xarray.md", "result"),
        ("docs/results.md", "result"),
        ("docs/waveform.md", "result"),
    ],
)
def test_python_samples(page, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert (names[name]["eta"] > 0.05).all()


@pytest.mark.slow
def test_the_tutorial_and_the_readme_on_a_real_pulse(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(distribution("heartpy").locate_file("heartpy/data/data3.csv"), "pulse.csv")
    with pytest.raises(daskmra.DaskmraError, match=r"ends imply 100\.418 Hz"):
        daskmra.open_observations("pulse.csv")
    lines = "".join(blocks("docs/tutorial.md", "console")).splitlines()
    reports = [cli(*shlex.split(line.removeprefix("$ daskmra"))).stdout for line in lines]
    assert ["warning" in report for report in reports] == [False] * 4 + [True]
    assert len(list(tmp_path.glob("*.png"))) == 4

    names = {}
    exec(blocks("README.md", "python")[0], names)
    (code,) = blocks("docs/tutorial.md", "python")
    readme = re.sub(r"  #.*", "", blocks("README.md", "python")[0])
    assert code.splitlines()[:-1] == readme.splitlines()[:-1]
    peaks = find_peaks(pd.read_csv("pulse.csv")["hr"], distance=40, prominence=150)[0]
    assert names["events"].sizes["event"] == pytest.approx(peaks.size, rel=0.02)
    stored = pd.read_csv("timing.csv")["scale"]
    np.testing.assert_allclose(names["timing"]["scale"], stored, atol=1e-3)


@pytest.mark.slow
def test_the_samples_for_alignment(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks("docs/alignment.md", "python")), names)
    assert names["typical"].sizes["observation"] > 250
    for line in "".join(blocks("docs/alignment.md", "console")).splitlines():
        report = cli(*shlex.split(line.removeprefix("$ daskmra")))
    assert float(re.search(r"scale .* sd ([\d.]+)", report.stdout)[1]) == pytest.approx(
        0.1, abs=0.02
    )


@pytest.mark.slow
def test_the_samples_for_events(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks("docs/events.md", "python")), names)
    assert names["events"].sizes["event"] == 98
    assert float(names["result"]["eta"]) == pytest.approx(0.1, abs=0.03)
    for line in "".join(blocks("docs/events.md", "console")).splitlines():
        cli(*shlex.split(line.removeprefix("$ daskmra")))
    np.testing.assert_array_equal(daskmra.open_observations("rows.zarr"), names["rows"])


@pytest.mark.slow
def test_first_commands(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks("docs/getting-started.md", "console")).splitlines():
        report = cli(*shlex.split(line.removeprefix("$ daskmra")))
    assert '"method": "paper"' in report.stdout
    assert float(daskmra.load("estimate.nc")["eta"]) == pytest.approx(0.289, abs=0.02)


@pytest.mark.slow
def test_the_commands_for_the_waveform(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks("docs/waveform.md", "console")).splitlines():
        report = cli(*shlex.split(line.removeprefix("$ daskmra")))
    assert float(re.search(r"([\d.]+) against the truth", report.stdout)[1]) < 0.1


def test_the_checkpoint_samples(cli, s3, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("simulate", "rows.zarr", "--observations", 64)
    (line,) = blocks("docs/clusters.md", "console")
    cli(*shlex.split(line.removeprefix("$ daskmra")))
    assert (tmp_path / "progress" / "checkpoint.npz").exists()

    bucket, options = s3
    (code,) = blocks("docs/clusters.md", "python")
    names = {"daskmra": daskmra, "options": options}
    exec(code.replace("s3://bucket", bucket), names)
    assert names["summary"].equals(daskmra.load("summary.nc"))
    assert s3fs.S3FileSystem(**options).exists(f"{bucket}/progress/checkpoint.npz")


def test_the_sample_format(rows, tmp_path):
    (code,) = blocks("docs/contributing.md", "python")
    names = {}
    exec(textwrap.dedent(code), names)
    counts = (100 * rows).astype("<i2")
    (tmp_path / "a").write_bytes(np.array([32, 250], "<u4").tobytes() + counts.tobytes())
    catalog = names["list_arrays"](File(str(tmp_path / "a")), OpenOptions())
    opened = arrange(
        find_in_catalog(catalog, "a", OpenOptions(), is_one_of_many=False), OpenOptions()
    )
    np.testing.assert_allclose(opened.array[5:9], 0.1 * counts[5:9])
    assert (opened.dx, opened.value_units, opened.notes) == (1 / 250, "mV", ())


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {link}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in anchors, f"{page.name}: {link}"


def test_every_option_and_variable_is_documented():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    for function in filter(inspect.isfunction, (getattr(daskmra, n) for n in daskmra.__all__)):
        assert f"`{function.__name__}(" in reference
        for name, parameter in inspect.signature(function).parameters.items():
            assert parameter.kind != parameter.KEYWORD_ONLY or f"`{name}`" in reference, name
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert not [
        name
        for name in {*VARIABLES, *OF_AN_ALIGNMENT, *OF_EVENTS} - {"x"}
        if f"`{name}`" not in manual
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in daskmra.__all__ if name[0].islower()])
def test_help_explains_every_argument_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function = getattr(daskmra, name)
    arguments = inspect.getdoc(function).partition("Args:\n")[2].partition("\n\n")[0]
    explained = re.findall(r"^    (\w+): ", arguments, re.M)
    assert explained == list(inspect.signature(function).parameters)
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, name, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0
