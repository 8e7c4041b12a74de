"""Folders, patterns and lists of files, and sound files above all."""

import sys
import wave
from importlib import import_module

import fsspec
import numpy as np
import pytest
import scipy.io.wavfile
import xarray as xr

import daskmra


@pytest.fixture
def sounds():
    """Values that every bit depth holds exactly."""
    return np.random.default_rng(0).integers(-128, 128, (12, 32)) / 128


def write_wav(path, values, depth=16, rate=8000):
    if depth == "float":
        return scipy.io.wavfile.write(path, rate, values.T.astype("float32"))
    whole = (values.T * 2 ** (depth - 1) + (128 if depth == 8 else 0)).astype("<i4", order="C")
    with wave.open(str(path), "wb") as file:
        file.setparams((len(np.atleast_2d(values)), depth // 8, rate, 0, "NONE", ""))
        file.writeframes(whole.reshape(-1, 1).view("u1")[:, : depth // 8].tobytes())


@pytest.fixture
def folder(sounds, tmp_path):
    folder = tmp_path / "calls [2024]"
    folder.mkdir()
    for i, sound in enumerate(sounds):
        write_wav(folder / f"take{i}.wav", sound, (8, 16, 24, 32, "float")[i % 5])
    return folder


def test_every_depth_has_one_scale_and_the_header_gives_the_rate(sounds, folder, reads_as, cli):
    (folder / "labels.csv").write_text("file,species\n")
    (folder / "._take0.wav").write_bytes(b"\0\5")
    for source in (folder, folder / "*.wav", sorted(folder.glob("t*.wav"))):
        assert reads_as(source, sounds, 1 / 8000)["frequency"].attrs["units"] == "Hz"
    opened = daskmra.open_observations(folder)
    np.testing.assert_array_equal(opened, sounds)
    assert opened["file"].values.tolist() == [f"take{i}.wav" for i in range(12)]
    assert "observations  12" in cli("summarize", *folder.glob("t*.wav")).stdout


def test_mixed_rates_are_refused(sounds, folder, refuses):
    write_wav(folder / "take7.wav", sounds[7], rate=44100)
    refuses(folder, "take0.wav and .*take7.wav have different sample rates: 8000 Hz and 44100 Hz")


def test_different_lengths_need_zero_padding(sounds, folder, refuses, reads_as):
    write_wav(folder / "take3.wav", sounds[3, :20])
    refuses(folder, r"file=take3.wav.*different lengths.*--zero-pad")
    sounds[3, 20:] = 0
    reads_as(folder, sounds, 1 / 8000, zero_pad=True)


def test_a_truncated_sound_is_refused(folder, refuses):
    (folder / "take1.wav").write_bytes((folder / "take1.wav").read_bytes()[:-10])
    refuses(folder, "take1.wav is truncated", zero_pad=True)
    (folder / "take1.wav").write_bytes(b"RIFF....")
    refuses(folder, "Cannot read the sound file .*take1.wav")


def test_channels(sounds, reads_as, refuses, tmp_path):
    stereo = sounds.reshape(6, 2, 32)
    for i, sound in enumerate(stereo):
        write_wav(tmp_path / f"{i}.wav", sound)
    assert reads_as(tmp_path, stereo, 1 / 8000, 1e-5)["channel"].values.tolist() == [0, 1]
    write_wav(tmp_path / "mono.wav", sounds[0])
    refuses(tmp_path, "differ in their channels")
    reads_as(tmp_path, np.r_[sounds, sounds[:1]], 1 / 8000, 1e-5, pool=True)


def test_a_missing_library_is_named(folder, refuses, monkeypatch):
    monkeypatch.setitem(sys.modules, "soundfile", None)
    refuses(folder, "pip install soundfile")


def test_s3_without_its_library_names_it(refuses, monkeypatch):
    # fsspec remembers the classes that it has imported.
    monkeypatch.delitem(import_module("fsspec.registry")._registry, "s3", raising=False)
    monkeypatch.setitem(sys.modules, "s3fs", None)
    refuses("s3://bucket/a.zarr", "pip install s3fs")


@pytest.mark.parametrize("suffix", [".npy", ".csv", ".npz"])
def test_one_record_to_a_file(rows, reads_as, tmp_path, suffix):
    time = np.arange(32) / 4
    for i, row in enumerate(rows[:5]):
        path = tmp_path / f"{i}{suffix}"
        if suffix == ".csv":
            np.savetxt(path, np.c_[time, row], delimiter=",", header="Time (s),Volts", comments="")
        else:
            np.save(path, row) if suffix == ".npy" else np.savez(path, t=time, y=row)
    reads_as(tmp_path, rows[:5], 1 if suffix == ".npy" else 0.25)


def test_urls_that_differ_only_in_their_query_are_two_files(rows):
    memory, urls = fsspec.filesystem("memory"), [f"memory://query/a.npy?day={i}" for i in (1, 2)]
    for url in urls:
        with memory.open(url, "wb") as file:
            np.save(file, rows)
    assert daskmra.summarize(urls)["n_observations"] == 2 * len(rows)
    with pytest.warns(daskmra.DaskmraWarning, match=r"a\.npy was given twice"):
        daskmra.summarize([urls[0], urls[0]])


def test_files_that_do_not_belong_together(rows, refuses, tmp_path):
    refuses(tmp_path, "holds no files of recordings")
    refuses(tmp_path / "*.npy", "No file matches")
    np.save(tmp_path / "a.npy", rows)
    np.save(tmp_path / "b.npy", rows[:, :20])
    refuses(tmp_path, "different lengths: 32 and 20")
    np.savez(tmp_path / "c.npz", rows)
    refuses(tmp_path, "several kinds")

    array = xr.DataArray(rows.reshape(12, 2, 32), {"lead": ["a", "b"]}, ("beat", "lead", "x"))
    refuses([array, array[:, ::-1]], "labels along 'lead'")
    refuses([array, array.assign_attrs(units="mV")], "different units")
