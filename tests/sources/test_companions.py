"""Folders and patterns where a recording spans several files, or has descriptions beside it."""

import mne
import numpy as np
import pytest
import wfdb

import daskmra


def write_record(folder, name, values):
    wfdb.wrsamp(
        name,
        fs=250,
        units=["mV"],
        sig_name=["II"],
        d_signal=values[:, None],
        fmt=["16"],
        adc_gain=[1.0],
        baseline=[0],
        write_dir=str(folder),
    )


@pytest.fixture
def counts(rows):
    return (100 * rows[:3]).astype(int)


def test_any_name_of_a_record_leads_to_its_header(counts, tmp_path):
    write_record(tmp_path, "a", counts[0])
    wfdb.wrann("a", "atr", np.array([5]), ["N"], write_dir=str(tmp_path))
    for name in ("a", "a.dat", "a.atr", "a.hea"):
        np.testing.assert_array_equal(daskmra.open_observations(tmp_path / name), counts[:1])


def test_each_record_counts_once_however_its_files_are_given(counts, reads_as, tmp_path):
    for name, values in zip("abc", counts, strict=True):
        write_record(tmp_path, name, values)
    for source in (tmp_path / "*", tmp_path / "*.dat", sorted(tmp_path.iterdir())):
        reads_as(source, counts[:, None], 1 / 250)
    (tmp_path / "labels.csv").write_text("a,1\nb,2\nc,1\n")
    reads_as(tmp_path, counts[:, None], 1 / 250)


def test_segments_are_not_counted_beside_their_record(counts, reads_as, tmp_path):
    for i, values in enumerate(counts):
        write_record(tmp_path, f"a_{i}", values)
    (tmp_path / "a.hea").write_text("a/3 1 250 96\na_0 32\na_1 32\na_2 32\n")
    reads_as(tmp_path, counts.reshape(1, 1, -1), 1 / 250)


@pytest.mark.parametrize(("name", "naming"), [("a-epo.fif", "neuromag"), ("a_epo.fif", "bids")])
def test_the_parts_of_a_split_file_count_once(reads_as, tmp_path, name, naming):
    values = np.random.default_rng(0).normal(size=(40, 2, 2048))
    epochs = mne.EpochsArray(values, mne.create_info(2, 256, "eeg"), tmin=-0.5, verbose="error")
    epochs.save(tmp_path / name, "1.5MB", fmt="double", split_naming=naming, verbose="error")
    assert len(list(tmp_path.iterdir())) > 2
    reads_as(tmp_path, values, 1 / 256)
    assert daskmra.open_observations(tmp_path, sample_rate=256)["time"][0] == -0.5


def test_files_merely_numbered_like_parts_all_count(rows, reads_as, tmp_path):
    for name, values in {"a-epo.fif": rows[:12], "a-epo-1.fif": rows[12:]}.items():
        epochs = mne.EpochsArray(values[:, None], mne.create_info(1, 256, "eeg"), verbose="error")
        epochs.save(tmp_path / name, fmt="double", verbose="error")
    reads_as(tmp_path, rows[:, None], 1 / 256)


@pytest.mark.parametrize("beside", ["subjects.xlsx", "trials.parquet", "source.edf"])
def test_arrays_come_before_the_files_beside_them(rows, reads_as, tmp_path, beside):
    np.save(tmp_path / "a.npy", rows)
    (tmp_path / beside).write_bytes(b"never opened")
    reads_as(tmp_path, rows)


def test_a_format_that_is_not_read_is_named_with_the_way_round(refuses, tmp_path):
    (tmp_path / "a.vhdr").write_text("Brain Vision Data Exchange Header File Version 1.0\n")
    refuses(tmp_path / "a.vhdr", "mne.io.read_raw")
    (tmp_path / "a.fdt").write_bytes(bytes(64))
    refuses(tmp_path / "a.fdt", "Give the .set file")
