"""Outputs that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from daskmra.errors import DaskmraError
from daskmra.io.locations import is_remote, redact, resolve

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")


def check_target(path: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """Return the absolute path of an output, refusing one that cannot or may not be written."""
    location = resolve(path)
    if is_remote(location):
        raise DaskmraError(
            f"Cannot write to {redact(location)} atomically. Write to a local path and upload it."
        )
    target = Path(location)
    if target.exists() and not overwrite:
        raise DaskmraError(f"{path} exists. Pass overwrite=True (--overwrite) to replace it.")
    is_full_folder = target.is_dir() and any(target.iterdir())
    if is_full_folder and not any((target / name).exists() for name in _ZARR_MARKERS):
        raise DaskmraError(f"{path} is a folder but not a Zarr store. Choose another name.")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise DaskmraError(f"Cannot write {path}: {folder} is not a writable folder.")
    return target


@contextmanager
def staged(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block succeeds."""
    target = check_target(path, overwrite=overwrite)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent))
    # Workers on other hosts may write here as other users of the same group.
    scratch.chmod(target.parent.stat().st_mode)
    new, old = scratch / target.name, scratch / f"{target.name}.old"
    try:
        yield new
        check_target(path, overwrite=overwrite)
        # A rename cannot replace a folder, nor put one over a file.
        if target.is_dir() or (target.exists() and new.is_dir()):
            target.rename(old)
        new.replace(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(scratch, ignore_errors=True)
