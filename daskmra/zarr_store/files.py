"""The bytes of a store's files, from a folder, a zip archive or a URL."""

import os
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import fsspec
import numpy as np

from daskmra.urls import is_remote, redact
from daskmra.zarr_store.buffers import Bytes, empty_bytes


class Extent(NamedTuple):
    """Bytes `start` to `stop` of a file, or all of it."""

    key: str
    start: int | None = None
    stop: int | None = None


class Files(Protocol):
    """A file that does not exist is a FileNotFoundError."""

    def size(self, key: str) -> int: ...

    def read(self, extents: Sequence[Extent]) -> Iterator[Bytes | Exception]:
        """Yield each extent's bytes (fewer, where the file ends), or why they cannot be read."""


def is_zip(location: str) -> bool:
    is_named_so = redact(location).rstrip("/").lower().endswith(".zip")
    # Given such a name, xarray and Zarr may well write a folder.
    return is_named_so and (is_remote(location) or not os.path.isdir(location))


def open_files(location: str, storage_options: dict[str, Any] | None) -> Files:
    if not is_remote(location):
        return _Archive(zipfile.ZipFile(location)) if is_zip(location) else _Folder(location)
    filesystem, root = fsspec.url_to_fs(location, **(storage_options or {}))
    # A listing kept from earlier would give the sizes of files that have since been replaced.
    filesystem.invalidate_cache()
    if is_zip(location):
        return _Archive(zipfile.ZipFile(filesystem.open(root, "rb", cache_type="none")))
    return _Remote(filesystem, root.rstrip("/"))


class _OneByOne(ABC):
    def read(self, extents: Sequence[Extent]) -> Iterator[Bytes | Exception]:
        for key, start, stop in extents:
            try:
                yield self._read(key, start or 0, stop)
            except Exception as error:
                yield error

    @abstractmethod
    def _read(self, key: str, start: int, stop: int | None) -> Bytes: ...


class _Folder(_OneByOne):
    def __init__(self, root: str) -> None:
        self._root = root

    def size(self, key: str) -> int:
        return os.path.getsize(f"{self._root}/{key}")

    def _read(self, key: str, start: int, stop: int | None) -> Bytes:
        with open(f"{self._root}/{key}", "rb") as file:
            size = os.fstat(file.fileno()).st_size
            content = empty_bytes(max(0, min(size, size if stop is None else stop) - start))
            file.seek(start)
            return content[: file.readinto(content.data)]


class _Archive(_OneByOne):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def size(self, key: str) -> int:
        return self._member(key).file_size

    def _read(self, key: str, start: int, stop: int | None) -> Bytes:
        with self._archive.open(self._member(key)) as file:
            file.seek(start)
            return np.frombuffer(file.read(-1 if stop is None else stop - start), np.uint8)

    def _member(self, key: str) -> zipfile.ZipInfo:
        try:
            return self._archive.getinfo(key)
        except KeyError:
            raise FileNotFoundError(key) from None


class _Remote:
    def __init__(self, filesystem: fsspec.AbstractFileSystem, root: str) -> None:
        self._filesystem, self._root = filesystem, root

    def size(self, key: str) -> int:
        return int(self._filesystem.size(f"{self._root}/{key}"))

    def read(self, extents: Sequence[Extent]) -> Iterator[Bytes | Exception]:
        if not extents:
            return
        paths = [f"{self._root}/{extent.key}" for extent in extents]
        starts, stops = [e.start for e in extents], [e.stop for e in extents]
        # Object stores answer these concurrently.
        for content in self._filesystem.cat_ranges(paths, starts, stops, on_error="return"):
            yield content if isinstance(content, Exception) else np.frombuffer(content, np.uint8)
