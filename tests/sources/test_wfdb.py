"""WFDB records, written and read for comparison by the wfdb package."""

import sys

import numpy as np
import pytest
import scipy.io
import wfdb

import daskmra
from daskmra.sources import readers
from daskmra.sources.formats import wfdb_records
from daskmra.sources.formats.wfdb_records import segments


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(readers, "BLOCK_BYTES", 2416)
    monkeypatch.setattr(wfdb_records, "_VALUES_AT_ONCE", 202)


@pytest.fixture
def counts():
    return np.random.default_rng(0).integers(-100, 100, size=(401, 2))


def write(path, counts, *, form="16", names=("I", "II"), units=("mV", "mV"), gain=50.0):
    n = len(names)
    wfdb.wrsamp(
        path.stem,
        fs=250,
        units=list(units[:n]),
        sig_name=list(names),
        d_signal=counts[:, :n],
        fmt=[form] * n,
        adc_gain=[gain] * n,
        baseline=[7] * n,
        write_dir=str(path.parent),
    )
    return (counts[:, :n].T - 7) / gain


@pytest.mark.parametrize(("form", "bits"), [("16", 16), ("212", 12), ("80", 8), ("516", 16)])
def test_physical_values(counts, small_blocks, refuses, tmp_path, form, bits):
    path, counts[5, 1] = tmp_path / "a.hea", -(2 ** (bits - 1))
    expected = write(path, counts, form=form)
    expected[1, 5] = np.nan
    opened = daskmra.open_observations(path)
    np.testing.assert_allclose(opened, expected)
    assert (opened["channel"].values.tolist(), opened.attrs["units"]) == (["I", "II"], "mV")
    assert len(opened.chunks[1]) > 1
    (tmp_path / "a.dat").write_bytes((tmp_path / "a.dat").read_bytes()[:-40])
    refuses(path, "truncated|Cannot read")
    with pytest.raises(daskmra.DaskmraError, match="Cannot read"):
        opened.compute()


def test_on_workers(counts, reads_as, cli, client, tmp_path):
    reads_as(tmp_path / "a.hea", write(tmp_path / "a.hea", counts), 0.004)
    assert "cut into events" in cli("estimate", tmp_path / "a", status=1).stderr


def test_a_folder_has_a_row_for_each_record(counts, reads_as, tmp_path):
    reads_as(tmp_path, [write(tmp_path / f"r{i}", counts + i) for i in range(3)], 0.004)


def test_units_that_differ_or_are_not_ascii(counts, tmp_path):
    path = tmp_path / "a.hea"
    expected = write(path, counts, units=("uV", "mmHg"))
    path.write_text(path.read_text().replace("uV", "µV"), "utf-8")
    opened = daskmra.open_observations(path)
    np.testing.assert_allclose(opened, expected)
    assert opened["channel_units"].values.tolist() == ["µV", "mmHg"]


def test_frames_and_skew(counts, small_blocks, tmp_path):
    frames = np.c_[counts, counts[::-1, 0]]
    frames.astype("<i2").tofile(tmp_path / "a.dat")
    path = tmp_path / "a.hea"
    path.write_text("a 2 100 401\na.dat 16x2:3 10 16 0 0 0 0 ECG\na.dat 16 10/mmHg 16 left BP\n")
    fast, slow = (daskmra.open_observations(path, variable=name) for name in (None, "100Hz"))
    np.testing.assert_allclose(fast, [[*counts[3:].ravel() / 10, *[np.nan] * 6]])
    np.testing.assert_allclose(slow, [frames[:, 2] / 10])
    assert slow["channel"].values.tolist() == ["left BP"]
    assert (float(fast["time"][200]), float(slow["time"][100])) == (1, 1)


def test_samples_in_a_matlab_file(counts, reads_as, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"val": counts.T.astype("i2")}, format="4")
    lines = [f"a.mat 16+24 1000/mV 16 0 0 0 0 {name}" for name in ("I", "II")]
    (tmp_path / "a.hea").write_text("\n".join(["a 2 500 401", *lines]))
    reads_as(tmp_path / "a.hea", counts.T / 1000, 0.002)


def test_records_that_are_read_whole(counts, small_blocks, refuses, monkeypatch, tmp_path):
    path = tmp_path / "a.hea"
    expected = write(path, counts, form="212")
    path.write_text(path.read_text().replace("250 401", "250"))
    np.testing.assert_allclose(daskmra.open_observations(path), expected)
    counts[:, 0].astype("i1").tofile(tmp_path / "b.dat")
    (tmp_path / "b.hea").write_text("b 1 250 401\nb.dat 8 10 8 0 0 0 0 I\n")
    opened = daskmra.open_observations(tmp_path / "b.hea")
    np.testing.assert_allclose(opened, [np.cumsum(counts[:, 0]) / 10])
    monkeypatch.setattr(segments, "MAX_WHOLE_VALUES", 100)
    refuses(path, "Add its length, 401")


def test_segments(counts, small_blocks, refuses, tmp_path):
    path, gap = tmp_path / "a.hea", np.full((2, 50), np.nan)
    one, two = write(tmp_path / "s1", counts), write(tmp_path / "s2", counts[:99], gain=20.0)
    path.write_text("a/3 2 250 550\ns1 401\n~ 50\ns2 99\n")
    np.testing.assert_allclose(daskmra.open_observations(path), np.c_[one, gap, two])

    write(tmp_path / "s2", counts[:99], names=["II"])
    lines = [f"~ 0 50/mV 16 0 0 0 0 {name}" for name in ("II", "I")]
    (tmp_path / "layout.hea").write_text("\n".join(["layout 2 250 0", *lines]))
    path.write_text("a/4 2 250 550\nlayout 0\ns1 401\n~ 50\ns2 99\n")
    theirs = wfdb.rdrecord(str(tmp_path / "a")).p_signal.T
    np.testing.assert_allclose(daskmra.open_observations(path), theirs)

    write(tmp_path / "s2", counts[:99], names=["II"], units=["uV"])
    assert daskmra.open_observations(path)["channel"].values.tolist() == ["I"]
    (tmp_path / "s2.hea").unlink()
    refuses(path, "s2.hea, which is missing")


def test_refusals(counts, refuses, monkeypatch, s3, tmp_path):
    import s3fs

    path, (bucket, options) = tmp_path / "a.hea", s3
    write(path, counts)
    s3fs.S3FileSystem(**options).put(str(path), f"{bucket}/a.hea")
    refuses(f"{bucket}/a.hea", "Download", storage_options=options)
    path.write_text(path.read_text().replace("50.0", "5E1"))
    refuses(path, r"would misread.*50.0\(7\)/mV")
    write(path, counts)
    (tmp_path / "a.dat").unlink()
    refuses(path, "a.dat, which is missing")
    path.write_text("a 0 250 100\n")
    refuses(path, "no signals")
    monkeypatch.setitem(sys.modules, "wfdb", None)
    refuses(path, "pip install wfdb")


def test_record_100(recordings):
    opened = daskmra.open_observations(recordings / "files" / "100.hea")
    np.testing.assert_array_equal(opened.T, wfdb.rdsamp(str(recordings / "files" / "100"))[0])
    assert float(opened["time"][360]) == pytest.approx(1)
