import pytest

from daskmra.urls import describe_error, redact, resolve


@pytest.mark.parametrize(
    ("location", "shown"),
    [
        ("https://alice:secret@host/a.zarr?token=secret", "https://host/a.zarr"),
        ("https://secret@host:8080/a.zarr", "https://host:8080/a.zarr"),
        ("s3://key:se/cr@et@bucket/a.zarr", "s3://bucket/a.zarr"),
        ("s3://key:12/secret@bucket/a.zarr", "s3://bucket/a.zarr"),
        ("https://alice:secret@host/a?user=a@b&sig=secret", "https://host/a"),
        ("ftp://alice:sec?ret@host/a.zarr", "ftp://host/a.zarr"),
        (
            "zip://a.zarr::https://alice:secret@host/a.zip?sig=secret",
            "zip://a.zarr::https://host/a.zip",
        ),
        ("simplecache::s3://key:secret@bucket/a", "simplecache::s3://bucket/a"),
        ("https://host:8080/run@2/a.zarr", "https://host:8080/run@2/a.zarr"),
        ("/data/who?/a:b@c.zarr", "/data/who?/a:b@c.zarr"),
    ],
)
def test_redact(location, shown):
    assert redact(location) == shown


def test_a_librarys_error_loses_its_credentials():
    error = OSError("403 for AKIA1,\n url='https://a:b@host/x?sig=zzz' with Bearer t0k in eu-1")
    options = {"key": "AKIA1", "headers": {"Authorization": "Bearer t0k"}, "region": "eu-1"}
    shown = "OSError: 403 for ***, url='https://host/x' with *** in eu-1"
    assert describe_error(error, options) == shown


def test_paths_become_absolute_and_urls_stay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for path in (
        "a.zarr",
        "~/a.zarr",
        f"file://{tmp_path}/a.zarr",
        tmp_path / "b" / ".." / "a.zarr",
    ):
        assert resolve(path) == str(tmp_path / "a.zarr")
    assert resolve("s3://bucket/../a.zarr") == "s3://bucket/../a.zarr"
