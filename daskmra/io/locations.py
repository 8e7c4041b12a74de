"""Paths and URLs."""

import os
import re

_SCHEME = re.compile(r"^(\w+::)*[a-zA-Z][a-zA-Z0-9+.-]+://")


def is_remote(location: str) -> bool:
    return _SCHEME.match(location) is not None


def resolve(location: str | os.PathLike[str]) -> str:
    """Return a URL as it is and a path in absolute form, since workers run in other folders."""
    text = os.fspath(location).removeprefix("file://")
    return text if is_remote(text) else os.path.abspath(os.path.expanduser(text))


def redact(location: str) -> str:
    """Return a location without the user, password or query string that a URL may carry."""
    if not is_remote(location):
        return location
    return re.sub(r"(?<=://)[^/]*@", "", location).partition("?")[0]
