"""Arrays that cannot be read in parts, and are too large to send with every task."""

import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from daskmra.errors import DaskmraError
from daskmra.rows import Region

# Keeping more saves reading again when tasks alternate between files, and holds more memory.
_MOST_KEPT = 2
_kept: dict[str, NDArray[Any]] = {}
_lock = threading.RLock()


@dataclass(frozen=True)
class Reloaded:
    """An array that each process loads whole, once.

    Attributes:
        load: Picklable, and small.
        token: New at each opening, so that a file that was replaced is read again.
    """

    load: Callable[[], NDArray[Any]]
    shape: tuple[int, ...]
    source: str
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def keep(self, values: NDArray[Any]) -> None:
        """Spare this process a load, where listing the file has read the values anyway."""
        if values.shape != self.shape:
            raise DaskmraError(f"{self.source} has changed since it was opened. Open it again.")
        with _lock:
            _kept[self.token] = values
            while len(_kept) > _MOST_KEPT:
                del _kept[next(iter(_kept))]

    def read(self, region: Region) -> NDArray[Any]:
        with _lock:
            if self.token not in _kept:
                self.keep(self.load())
            return _kept[self.token][region].copy()

    def check_access(self) -> None:
        pass
