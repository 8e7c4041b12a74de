"""Telling a file from the one that it replaced, without reading it.

Dask takes arrays of one name for the same, and a cluster serves whichever it already holds.
"""

import hashlib
import io
import os
from typing import Any

import cloudpickle

from daskmra.sources.file import File
from daskmra.zarr_store.array import ZarrArray
from daskmra.zarr_store.files import is_zip

# Chunks looked at, from the first to the last. More notice a smaller edit, and slow each opening.
_CHUNKS_ON_DISK, _CHUNKS_AT_A_URL = 256, 2
# What fsspec's file systems call a file's version. Times of access must be left out.
_TELLING = {"size", "etag", "mtime", "lastmodified", "last-modified", "created", "updated", "crc"}


def stamp_of(storage: object, others: frozenset[tuple[str, str]] = frozenset()) -> str:
    """Return a text that changes when the files behind a storage, or the `others`, are written."""
    finder = _Finder()
    finder.dump(storage)
    local = [File(location) for location, _ in sorted(others) if File(location).is_local]
    files = {file.location: file for file in (*finder.files, *local)}
    return hashlib.sha256(repr(list(map(_version, files.values()))).encode()).hexdigest()[:16]


class _Finder(cloudpickle.Pickler):
    """A storage is a picklable recipe, so pickling it meets every file that it names."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO(), protocol=5, buffer_callback=lambda _: None)
        self.files: list[File] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, File):
            self.files.append(value)
        elif isinstance(value, ZarrArray):
            self.files += _files_of(value)
        return super().reducer_override(value)


def _files_of(array: ZarrArray) -> list[File]:
    store = File(array.location, array.storage_options)
    if is_zip(array.location):
        return [store]
    keys = array.some_keys(_CHUNKS_ON_DISK if store.is_local else _CHUNKS_AT_A_URL)
    return [File(f"{array.location.rstrip('/')}/{key}", array.storage_options) for key in keys]


def _version(file: File) -> object:
    with file.reading("the file"):
        try:
            if file.is_local:
                # A copy may keep the time of modification, but not the time of change.
                status = os.stat(file.location)
                return status.st_size, status.st_mtime_ns, status.st_ctime_ns
            filesystem, path = file.filesystem()
            details = filesystem.info(path)
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            # It is for the read to say what that means.
            return None
    return sorted((name, str(value)) for name, value in details.items() if name.lower() in _TELLING)
