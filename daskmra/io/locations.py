"""Paths and URLs."""

import os

from daskmra.urls import is_remote, redact

__all__ = ["is_remote", "redact", "resolve"]


def resolve(location: str | os.PathLike[str]) -> str:
    """Return a URL as it is and a path in absolute form, since workers run in other folders."""
    text = os.fspath(location).removeprefix("file://")
    return text if is_remote(text) else os.path.abspath(os.path.expanduser(text))
