"""Sound files, one observation each. Every bit depth is scaled to ±1."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskmra.errors import DaskmraError
from daskmra.rows import Region
from daskmra.sources.catalog import Catalog, Entry, FileStorage
from daskmra.sources.file import File, missing_package
from daskmra.sources.options import OpenOptions

# libsndfile reads a truncated file without complaint, and tells only its log.
_SHORT_DATA = re.compile(r"^\s*(?:data|SSND) : (\d+) \(should be (\d+)\)", re.MULTILINE)
# Recorders that stream write a size of about 2 or 4 GiB, since they cannot know it.
_UNKNOWN_SIZE = 0x7FFF0000


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    try:
        import soundfile
    except (ImportError, OSError) as error:
        raise missing_package(file, "soundfile") from error
    with file.reading("the sound file"), ExitStack() as stack:
        source = file.location if file.is_local else stack.enter_context(file.open())
        yield stack.enter_context(soundfile.SoundFile(source))


@dataclass(frozen=True)
class _Sound(FileStorage):
    """A sound as an array of shape (1, channels, frames)."""

    dtype: str

    def read(self, region: Region) -> NDArray[Any]:
        rows, channels, frames = region
        with _opened(self.file) as sound:
            values = sound.read(frames.stop, dtype=self.dtype, always_2d=True)
            if len(values) < frames.stop:
                raise EOFError(f"it ends at sample {len(values):,} of {frames.stop:,}")
        return values.T[None][rows, channels, frames]


def list_arrays(file: File, options: OpenOptions) -> Catalog:
    with _opened(file) as sound:
        shape, rate = (1, sound.channels, sound.frames), sound.samplerate
        dtype = "float64" if sound.subtype in ("DOUBLE", "PCM_32") else "float32"
        short = _SHORT_DATA.search(sound.extra_info)
    if short and int(short[2]) < int(short[1]) < _UNKNOWN_SIZE:
        raise DaskmraError(
            f"{file} is truncated: it holds {int(short[2]):,} of its {int(short[1]):,} bytes of "
            "sound. Copy it again, or leave it out."
        )
    dims = ("observation", "channel", "time")
    entry = Entry(shape, np.dtype(dtype), _Sound(file, dtype), dims, {"sample_rate": rate})
    if shape[1] == 1:
        return Catalog({"": entry.with_axes((0, 2))})
    return Catalog({"": entry, "channel": Entry.holding(np.arange(shape[1]), ("channel",))})
