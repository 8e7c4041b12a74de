"""Finding chunks inside shards."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from daskmra.zarr_store.buffers import Bytes
from daskmra.zarr_store.codecs import Decoder, Metadata
from daskmra.zarr_store.files import Extent, Files

ABSENT = 2**64 - 1


class Sharding:
    """The layout that the `sharding_indexed` codec gives to a shard."""

    def __init__(self, configuration: Metadata, shard_shape: Sequence[int]) -> None:
        self.chunk_shape = tuple(configuration["chunk_shape"])
        self.codecs = configuration["codecs"]
        self.counts = tuple(s // c for s, c in zip(shard_shape, self.chunk_shape, strict=True))
        self._index_is_first = configuration.get("index_location") == "start"
        codecs = configuration["index_codecs"]
        n_checksums = sum(codec["name"] == "crc32c" for codec in codecs)
        self._index_size = 16 * math.prod(self.counts) + 4 * n_checksums
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "data_type": "uint64",
            "fill_value": ABSENT,
            "chunk_key_encoding": {"name": "default"},
            "codecs": codecs,
        }
        self._decode_index = Decoder(metadata, (*self.counts, 2), np.dtype(np.uint64))

    def shard_of(self, index: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(i // n for i, n in zip(index, self.counts, strict=True))

    def within(self, index: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(i % n for i, n in zip(index, self.counts, strict=True))

    def read_index(self, files: Files, key: str) -> NDArray[np.uint64]:
        """Return the offset and length of each chunk in a shard, or ABSENT twice."""
        size = files.size(key)
        if size < self._index_size:
            raise ValueError("it is shorter than its index")
        start = 0 if self._index_is_first else size - self._index_size
        (content,) = files.read([Extent(key, start, start + self._index_size)])
        if isinstance(content, Exception):
            raise content
        index = self._decode_index(content)
        present = index[(index != ABSENT).any(axis=-1)]
        if (present.astype(float).sum(axis=-1) > size).any():
            raise ValueError("its index points past its end")
        return index


def read_together(files: Files, extents: Sequence[Extent]) -> Iterator[Bytes | Exception]:
    """Read extents, with one request for each shard whose chunks lie close together."""
    spans = _spans(extents)
    requests = list(dict.fromkeys(spans.get(extent.key, extent) for extent in extents))
    contents = dict(zip(requests, files.read(requests), strict=True))
    for extent in extents:
        span = spans.get(extent.key, extent)
        content, offset = contents[span], span.start or 0
        if not isinstance(content, Exception):
            content = content[(extent.start or 0) - offset : (extent.stop or 0) - offset]
        yield content


def _spans(extents: Sequence[Extent]) -> dict[str, Extent]:
    """Return the extent that covers those in each file, where at least half of it is wanted."""
    bounds: dict[str, list[tuple[int, int]]] = {}
    for key, start, stop in extents:
        bounds.setdefault(key, []).append((start or 0, stop or 0))
    spans = {}
    for key, pairs in bounds.items():
        first, last = min(start for start, _ in pairs), max(stop for _, stop in pairs)
        if last - first <= 2 * sum(stop - start for start, stop in pairs):
            spans[key] = Extent(key, first, last)
    return spans
