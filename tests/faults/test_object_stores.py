"""Data and checkpoints on S3, and credentials that go nowhere else."""

import logging
import shutil
import traceback

import pytest
import s3fs
import zarr

import daskmra
from daskmra import DaskmraError
from tests.reduction.truth import assert_summarizes, noise


def test_worker_processes_read_s3_and_the_checkpoint_lives_there(client, s3):
    bucket, options = s3
    url, rows = f"{bucket}/rows.zarr", noise(90, 32)
    array = zarr.create_array(url, data=rows[:50], chunks=(20, 32), storage_options=options)
    settings = {"storage_options": options, "checkpoint": f"{bucket}/checkpoint"}
    assert_summarizes(daskmra.summarize(url, **settings), rows[:50])
    array.append(rows[50:])
    summary = daskmra.summarize(url, **settings)
    assert_summarizes(summary, rows)
    with pytest.raises(DaskmraError, match="other options"):
        daskmra.summarize(url, detrend="linear", **settings)

    filesystem = s3fs.S3FileSystem(**options)
    saved = filesystem.cat_file(f"{bucket}/checkpoint/checkpoint.npz")
    filesystem.rm_file(f"{url}/c/3/0")
    with pytest.raises(DaskmraError, match=f"c/3/0 is missing from {url}") as refusal:
        daskmra.summarize(url, storage_options=options)
    logs = [client.get_worker_logs(), client.get_scheduler_logs(), client.get_events()]
    assert "c/3/0 is missing" in str(logs)
    written = f"{summary.to_dict()} {saved} {traceback.format_exception(refusal.value)} {logs}"
    assert options["key"] not in written
    assert options["secret"] not in written


def test_a_bucket_that_is_not_there_stops_the_pass(s3):
    bucket, options = s3
    with pytest.raises(DaskmraError, match=f"Cannot write the checkpoint in {bucket}-not/"):
        daskmra.summarize(noise(5, 8), checkpoint=f"{bucket}-not/c", storage_options=options)


def test_a_password_in_a_url_reaches_no_result_checkpoint_or_log(client, served, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    password = "".join(["open", "sesame"])
    url = served.url.replace("://", f"://alice:{password}@")
    summary = daskmra.summarize(url, checkpoint=tmp_path)
    served.check(summary)
    assert summary.attrs["source"] == served.url
    # A password that is changed between runs does not make the data other data.
    served.check(daskmra.summarize(url.replace(password, "renewed"), checkpoint=tmp_path))

    copy = shutil.copytree(served.root, served.root.with_name("damaged.zarr"))
    (copy / "c" / "0" / "0").write_bytes(b"damage")
    with pytest.raises(DaskmraError, match=r"c/0/0 .* corrupt") as refusal:
        daskmra.summarize(url.replace(served.root.name, copy.name))
    logs = [client.get_worker_logs(), client.get_scheduler_logs(), client.get_events(), caplog.text]
    saved = (tmp_path / "checkpoint.npz").read_bytes()
    written = f"{summary.to_dict()} {saved} {traceback.format_exception(refusal.value)} {logs}"
    assert password not in written
