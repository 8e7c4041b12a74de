"""EDF and BDF files, written by edfio and compared with its reading and MNE's."""

import edfio
import mne
import numpy as np
import pytest

import daskmra
from daskmra.sources import readers
from daskmra.sources.formats.edf import samples


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(readers, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(samples, "BYTES_AT_ONCE", 1000)


def write(path, *signals, **options):
    """Write 6 s of each (label, rate, dimension), and return edfio's reading of them."""
    is_bdf, rng = path.suffix == ".bdf", np.random.default_rng(0)
    file, signal = (edfio.Bdf, edfio.BdfSignal) if is_bdf else (edfio.Edf, edfio.EdfSignal)
    made = [
        signal(rng.normal(3, 9, int(6 * rate)), rate, label=label, physical_dimension=dimension)
        for label, rate, dimension in signals
    ]
    file(made, annotations=[edfio.EdfAnnotation(1, None, "go")], **options).write(path)
    return [s.data for s in (edfio.read_bdf if is_bdf else edfio.read_edf)(path).signals]


def patch(path, at, text):
    data = path.read_bytes()
    path.write_bytes(data[:at] + text + data[at + len(text) :])


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_values_are_those_of_mne(cli, reads_as, tmp_path, name):
    path = tmp_path / name
    write(path, ("Fz", 100, "uV"), ("Status", 100, ""), ("ECG", 100, "mV"))
    theirs = mne.io.read_raw(path, verbose="error").get_data(["Fz", "ECG"])
    opened = daskmra.open_observations(path)
    np.testing.assert_allclose(opened, theirs, atol=1e-15)
    assert (opened["channel"].values.tolist(), opened.attrs["units"]) == (["Fz", "ECG"], "V")
    assert len(opened.chunks[1]) > 1
    assert "'Status'" in reads_as(path, theirs, 0.01).attrs["notes"]
    assert "cut into events" in cli("estimate", path, status=1).stderr


def test_each_rate_is_an_array(reads_as, client, tmp_path):
    path = tmp_path / "a.edf"
    slow = [("Temp", 7.5, "degC"), ("Flow", 7.5, "nV"), ("Flow", 7.5, "%")]
    theirs = write(path, slow[0], ("Fz", 100, "uV"), *slow[1:], data_record_duration=2)
    assert "'7.5Hz'" in reads_as(path, [theirs[1] * 1e-6], 0.01).attrs["notes"]
    opened = daskmra.open_observations(path, variable="7.5Hz")
    np.testing.assert_allclose(opened, [theirs[0], theirs[2] * 1e-9, theirs[3]])
    assert opened["channel"].values.tolist() == ["Temp", "Flow-0", "Flow-1"]
    assert opened["channel_units"].values.tolist() == ["degC", "V", "%"]
    assert "units" not in opened.attrs
    assert float(opened["time"][15]) == pytest.approx(2)


def discontinuous(path, onsets):
    (values,) = write(path, ("Fz", 100, "V"))
    data = path.read_bytes()
    for record, onset in reversed(list(enumerate(onsets))):
        data = data.replace(b"+%d\x14\x14" % record, b"+%d\x14\x14" % onset, 1)
    path.write_bytes(data.replace(b"EDF+C", b"EDF+D"))
    return values


def test_a_discontinuous_file_keeps_its_times(reads_as, refuses, tmp_path):
    path = tmp_path / "a.edf"
    reads_as(path, [discontinuous(path, range(6))], 0.01)
    values = discontinuous(path, [0, 1, 3, 4, 8, 9])
    expected = np.full((10, 100), np.nan)
    expected[[0, 1, 3, 4, 8, 9]] = values.reshape(6, 100)
    np.testing.assert_allclose(daskmra.open_observations(path), [expected.ravel()])
    reads_as(path, values.reshape(3, 1, 200), 0.01, variable="sweeps")
    assert daskmra.open_observations(path, variable="sweeps")["onset"].values.tolist() == [0, 3, 8]
    discontinuous(path, [0, 1, 2, 3, 4, 4])
    refuses(path, "begins before")


@pytest.mark.parametrize("count", [b"-1", b"2 "])
def test_a_count_that_was_never_updated(reads_as, tmp_path, count):
    values = write(tmp_path / "a.edf", ("Fz", 100, "V"))
    patch(tmp_path / "a.edf", 236, count)
    assert "all 6" in reads_as(tmp_path / "a.edf", values, 0.01).attrs["notes"]


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_a_micro_sign(reads_as, tmp_path, encoding):
    path = tmp_path / "a.edf"
    (values,) = write(path, ("Fz", 100, "uV"))
    patch(path, path.read_bytes().index(b"uV"), "µV".encode(encoding))
    reads_as(path, [values * 1e-6], 0.01)


def test_a_url(reads_as, s3, tmp_path):
    import s3fs

    bucket, options = s3
    values = write(tmp_path / "a.edf", ("Fz", 100, "V"))
    s3fs.S3FileSystem(**options).put(str(tmp_path / "a.edf"), f"{bucket}/a.edf")
    reads_as(f"{bucket}/a.edf", values, 0.01, storage_options=options)


def test_refusals(refuses, tmp_path):
    path = tmp_path / "a.edf"
    write(path, ("Fz", 100, "V"))
    whole, opened = path.read_bytes(), daskmra.open_observations(path)
    for size in (len(whole) - 1, 768 + (len(whole) - 768) // 2, 768, 300):
        path.write_bytes(whole[:size])
        refuses(path, "truncated")
    with pytest.raises(daskmra.DaskmraError, match="truncated"):
        opened.compute()
    write(path)
    refuses(path, "only annotations")
    path.write_bytes(b"SR_RESEARCH_1000FILE\n" * 20)
    refuses(path, "EyeLink")
