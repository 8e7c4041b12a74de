"""Whether the option `variable` means an array, for formats that list some only on request."""

from daskmra.sources.options import OpenOptions


def wanted_path(options: OpenOptions) -> str:
    return "" if options.variable is None else str(options.variable).strip("/")


def is_named(path: str, wanted: str) -> bool:
    """Say whether `wanted` is the path, or the end of it."""
    return bool(wanted) and f"/{path}".endswith(f"/{wanted}")


def is_meant(path: str, wanted: str) -> bool:
    """Say whether `wanted` names the array, or a group around it."""
    return bool(wanted) and f"/{wanted}/" in f"/{path}/"
