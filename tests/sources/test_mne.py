"""MNE's objects and FIF files give what their own get_data gives."""

import sys

import edfio
import mne
import numpy as np
import pandas as pd
import pytest

import daskmra
from daskmra.sources import readers
from daskmra.sources.formats import mne_objects
from daskmra.sources.formats.fif import tags

SIGNALS = ["Fz", "Cz", "MEG"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    for module in (readers, mne_objects):
        monkeypatch.setattr(module, "BLOCK_BYTES", 12000)
    with mne.use_log_level("error"):
        yield


@pytest.fixture
def raw():
    info = mne.create_info(["Fz", "STI", "Cz", "MEG"], 100, ["eeg", "stim", "eeg", "mag"])
    values = np.random.default_rng(0).normal(size=(4, 2000)) * 1e-5
    values[0, 310] = 1
    return mne.io.RawArray(values, info, first_samp=500)


def cut(raw, **options):
    events = np.c_[np.arange(600, 2500, 100), np.zeros(19, int), np.arange(19) % 2 + 1]
    metadata = pd.DataFrame({"rt": np.arange(19) / 10, "hand": ["l", "r", None] * 6 + ["l"]})
    metadata["time"] = pd.array([None, *range(18)], "Int64")
    ids = {"go": 1, "stop": 2}
    return mne.Epochs(raw, events, ids, -0.1, 0.5, metadata=metadata, **options)


@pytest.mark.parametrize("name", ["a-epo.fif", "odd.fif", "a-epo.fif.gz"])
def test_a_file_of_epochs(raw, reads_as, capfd, tmp_path, name):
    epochs = cut(raw, preload=True)
    epochs.save(tmp_path / name, fmt="double")
    with mne.use_log_level("info"):
        reads_as(tmp_path / name, epochs.get_data(SIGNALS), 0.01)
        opened = daskmra.open_observations(tmp_path / name)
    assert capfd.readouterr() == ("", "")
    assert opened.dims == ("trial", "channel", "time")
    assert opened["channel_units"].values.tolist() == ["V", "V", "T"]
    np.testing.assert_allclose(opened["time"], epochs.times, atol=1e-12)
    np.testing.assert_allclose(opened["rt"], epochs.metadata["rt"])
    np.testing.assert_array_equal(opened["trial_time"][:2], [np.nan, 0])
    for label, value, count in (("condition", "go", 10), ("hand", "r", 6)):
        summary = daskmra.summarize(opened.groupby(label))
        assert (summary["n_observations"].sel({label: value}) == count).all()


@pytest.mark.parametrize("preload", [True, False])
def test_epochs_are_right_and_unchanged(raw, reads_as, preload):
    epochs = cut(raw, preload=preload, reject={"eeg": 1e-3}, detrend=1)
    before = (len(epochs.events), epochs.drop_log, epochs.preload)
    expected = epochs.copy().get_data(SIGNALS)
    reads_as(epochs, expected, 0.01, rtol=1e-7)
    assert 0.2 not in daskmra.open_observations(epochs)["rt"]
    assert (len(epochs.events), epochs.drop_log, epochs.preload) == before
    assert len(expected) == 18


def test_on_workers(raw, reads_as, client, tmp_path):
    raw.save(tmp_path / "a_raw.fif", fmt="double")
    cut(raw).save(tmp_path / "a-epo.fif", fmt="double")
    lazy = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    expected = cut(raw).get_data(SIGNALS)
    for source in (tmp_path / "a-epo.fif", cut(lazy)):
        reads_as(source, expected, 0.01)
    reads_as(mne.read_epochs(tmp_path / "a-epo.fif", preload=False)[3:], expected[3:], 0.01)
    for source in (tmp_path / "a_raw.fif", lazy, raw):
        np.testing.assert_allclose(daskmra.open_observations(source), raw.get_data(SIGNALS))
        with pytest.raises(daskmra.DaskmraError, match="cut into events"):
            daskmra.estimate(source)
    assert not lazy.preload


def test_a_checkpoint_knows_lazy_epochs_by_their_values(raw, tmp_path):
    for _ in range(2):
        daskmra.summarize(cut(raw), checkpoint=tmp_path / "state")
    with pytest.raises(daskmra.DaskmraError):
        daskmra.summarize(cut(raw, detrend=1), checkpoint=tmp_path / "state")


def test_bad_channels_are_labelled_and_never_pooled(raw, reads_as):
    epochs = cut(raw, preload=True, picks="eeg")
    epochs.info["bads"] = ["Fz"]
    opened = daskmra.open_observations(epochs)
    assert (opened["bad"].values.tolist(), opened.attrs["units"]) == ([True, False], "V")
    summary = reads_as(epochs, epochs.get_data(["Cz"])[:, 0], 0.01, pool=True)
    assert "'Fz'" in summary.attrs["notes"]


def test_a_condition_in_the_metadata_keeps_its_name(raw):
    epochs = cut(raw, preload=True)
    epochs.metadata = epochs.metadata.rename(columns={"hand": "condition"})
    opened = daskmra.open_observations(epochs)
    assert (opened["condition"][0], opened["locking_event"][0]) == ("l", "go")


def test_averages(raw, reads_as, tmp_path):
    averages = cut(raw).average(by_event_type=True)
    mne.write_evokeds(tmp_path / "a-ave.fif", averages)
    expected = [average.get_data(SIGNALS) for average in averages]
    np.testing.assert_allclose(daskmra.open_observations(averages), expected)
    opened = daskmra.open_observations(tmp_path / "a-ave.fif")
    np.testing.assert_allclose(opened, expected, rtol=1e-6)
    assert opened["condition"].values.tolist() == ["go", "stop"]


def test_a_pause_in_acquisition_is_not_zeros(raw, tmp_path):
    raw.set_annotations(mne.Annotations([4], [2], ["BAD_ACQ_SKIP"]))
    raw.save(tmp_path / "a_raw.fif", buffer_size_sec=1, fmt="double")
    expected = raw.get_data(SIGNALS)
    expected[:, 400:600] = np.nan
    np.testing.assert_allclose(daskmra.open_observations(tmp_path / "a_raw.fif"), expected)


def test_a_raw_that_mne_resamples_has_no_seams(tmp_path):
    rng = np.random.default_rng(0)
    signals = [edfio.EdfSignal(rng.normal(size=20 * n), n, label=f"c{n}") for n in (100, 30)]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    lazy = mne.io.read_raw_edf(tmp_path / "a.edf")
    np.testing.assert_allclose(daskmra.open_observations(lazy), lazy.copy().load_data().get_data())


@pytest.mark.parametrize("name", ["a_raw.fif", "a-epo.fif"])
def test_split_files(refuses, tmp_path, name):
    values = np.random.default_rng(0).normal(size=(100, 4, 1000))
    info = mne.create_info(4, 1000, "eeg")
    whole = (
        mne.EpochsArray(values, info) if "epo" in name else mne.io.RawArray(np.hstack(values), info)
    )
    parts = whole.save(tmp_path / name, split_size="2MB")
    opened = daskmra.open_observations(parts[0])
    assert opened.shape == whole.get_data().shape
    np.testing.assert_allclose(opened[..., -9:], whole.get_data()[..., -9:], rtol=1e-6)
    parts[-1].write_bytes(parts[-1].read_bytes()[:-5000])
    with pytest.raises(daskmra.DaskmraError, match="truncated"):
        daskmra.open_observations(parts[0])
    parts[-1].unlink()
    refuses(parts[0], "is split, and its part")


def test_a_url_is_refused(raw, refuses, s3, tmp_path):
    import s3fs

    bucket, options = s3
    raw.save(tmp_path / "a_raw.fif")
    s3fs.S3FileSystem(**options).put(str(tmp_path / "a_raw.fif"), f"{bucket}/a_raw.fif")
    refuses(f"{bucket}/a_raw.fif", "Download", storage_options=options)


def test_refusals(raw, refuses, monkeypatch, tmp_path):
    path = tmp_path / "a_raw.fif"
    raw.save(path)
    whole, opened = path.read_bytes(), daskmra.open_observations(path)
    buffer = 16 + 4 * 4 * 100
    for lost in (100, 56 + buffer, 56 + 3 * buffer, len(whole) // 2):
        path.write_bytes(whole[:-lost])
        refuses(path, "truncated")
    with pytest.raises(daskmra.DaskmraError, match=r"damaged|Cannot read"):
        opened.compute()
    mne.write_events(tmp_path / "a-eve.fif", cut(raw).events)
    refuses(tmp_path / "a-eve.fif", "holds no epochs, recording or averages")
    refuses(cut(raw, reject={"eeg": 1e-9}), "all were rejected")
    raw.save(tmp_path / "a_raw.fif.gz")
    monkeypatch.setattr(tags, "MAX_WHOLE_BYTES", 1000)
    refuses(tmp_path / "a_raw.fif.gz", "gunzip")
    monkeypatch.setitem(sys.modules, "mne", None)
    refuses(path, "pip install mne")
