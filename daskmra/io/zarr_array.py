"""Reading the stored values of one Zarr array, on whichever worker needs them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ZipStore

from daskmra.errors import DaskmraError
from daskmra.io.locations import is_remote, redact


def open_store(location: str, storage_options: dict[str, Any] | None = None) -> Store:
    """Open an absolute path or a URL for reading."""
    if is_remote(location):
        return FsspecStore.from_url(location, storage_options, read_only=True)
    if location.lower().endswith(".zip"):
        return ZipStore(location, mode="r")
    return LocalStore(location, read_only=True)


@dataclass(frozen=True)
class ZarrArray:
    """A picklable handle on the raw, undecoded values of the array at `path` in a store."""

    location: str
    path: str
    storage_options: dict[str, Any] | None = field(default=None, repr=False)
    allow_missing_chunks: bool = False

    def read(self, region: tuple[slice, ...]) -> NDArray[Any]:
        """Return a region, given as one slice of step 1 for each stored axis."""
        return np.asarray(self._open()[region])

    def check_access(self) -> None:
        """Raise a DaskmraError if this process cannot see the array."""
        self._open()

    def _open(self) -> zarr.Array:
        try:
            store = open_store(self.location, self.storage_options)
            return zarr.open_array(store, path=self.path, mode="r")
        except FileNotFoundError:
            raise DaskmraError(
                f"No array {self.path!r} can be seen at {redact(self.location)}. Put the store "
                "where every worker finds it under that path."
            ) from None
