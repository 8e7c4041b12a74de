"""HDF5 files, and NetCDF-4 files, which are HDF5 with named dimensions."""

import math
import os
import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from daskmra.errors import DaskmraError
from daskmra.rows import Region
from daskmra.sources.catalog import Catalog, Entry, FileStorage
from daskmra.sources.file import File
from daskmra.sources.options import OpenOptions

_BOOKKEEPING = {"CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"}
_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"
# What the NetCDF library leaves in floating-point values that were never written.
NETCDF_FILL = 9.969209968386869e36


@contextmanager
def _opened(file: File, what: str) -> Iterator[h5py.File]:
    # Importing hdf5plugin, where it is installed, registers Blosc, Zstandard and other filters.
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401
    with file.reading(what), ExitStack() as stack:
        source = file.location if file.is_local else stack.enter_context(file.open())
        yield stack.enter_context(h5py.File(source, "r"))


@dataclass(frozen=True)
class _Dataset(FileStorage):
    path: str
    allow_missing_chunks: bool

    def read(self, region: Region) -> NDArray[Any]:
        place = ", ".join(f"{part.start}:{part.stop}" for part in region)
        with _opened(self.file, f"{self.path}[{place}] in") as root:
            return np.asarray(root[self.path][region])

    def check_access(self) -> None:
        """Also refuse an array with parts never written, which HDF5 reads as its fill value."""
        with _opened(self.file, "the HDF5 file") as root:
            dataset = root[self.path]
            if self.allow_missing_chunks or dataset.external:
                return
            if dataset.is_virtual:
                self._check_parts({source.file_name for source in dataset.virtual_sources()})
                return
            written, expected = int(dataset.id.get_storage_size() > 0), 1
            if dataset.chunks:
                pairs = zip(dataset.shape, dataset.chunks, strict=True)
                expected = math.prod(-(-n // chunk) for n, chunk in pairs)
                written = dataset.id.get_num_chunks()
        if written < expected:
            raise DaskmraError(
                f"Only {written:,} of the {expected:,} chunks of {self.path!r} in {self.file} were "
                "ever written. Finish writing it, or pass allow_missing_chunks=True "
                "(--allow-missing-chunks) to read the others as the fill value."
            )

    def _check_parts(self, names: set[str]) -> None:
        folder = os.path.dirname(self.file.location)
        for name in sorted(names - {"."}):
            if not any(os.path.exists(os.path.join(base, name)) for base in (folder, "")):
                raise DaskmraError(
                    f"{self.path!r} in {self.file} is a virtual array, and its part {name} is "
                    "missing. Put it beside the file, or pass allow_missing_chunks=True "
                    "(--allow-missing-chunks) to read it as the fill value."
                )


def list_arrays(file: File, options: OpenOptions) -> Catalog:
    catalog = Catalog()

    def add(path: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Group):
            catalog.group_attrs[path] = _attrs(node)
        elif isinstance(node, h5py.Dataset) and _is_variable(node):
            attrs = _attrs(node)
            if node.dtype.kind == "f" and float(node.fillvalue) == NETCDF_FILL:
                attrs.setdefault("_FillValue", NETCDF_FILL)
            storage = _Dataset(file, path, options.allow_missing_chunks)
            catalog.entries[path] = Entry(
                node.shape, node.dtype, storage, _dims(node), attrs, node.chunks
            )

    with _opened(file, "the HDF5 or NetCDF file") as root:
        add("", root)
        root.visititems(add)
    return catalog


def _is_variable(dataset: h5py.Dataset) -> bool:
    name = dataset.attrs.get("NAME")
    is_bare = isinstance(name, bytes) and name.startswith(_BARE_DIMENSION)
    return dataset.shape is not None and not is_bare


def _dims(dataset: h5py.Dataset) -> tuple[str, ...] | None:
    if dataset.is_scale and dataset.ndim == 1:
        return (posixpath.basename(dataset.name),)
    names = [posixpath.basename(dim[0].name) if len(dim) else dim.label for dim in dataset.dims]
    return tuple(name or f"dim_{i}" for i, name in enumerate(names)) if any(names) else None


def _attrs(node: h5py.HLObject) -> dict[str, Any]:
    attrs = {}
    for name in node.attrs:
        if name in _BOOKKEEPING or name.startswith(("_Netcdf4", "_NCProperties")):
            continue
        # An attribute of a type that h5py cannot read is no reason to refuse the data.
        with suppress(OSError, TypeError):
            value = node.attrs[name]
            if isinstance(value, np.ndarray) and value.size == 1:
                value = value.flat[0]
            if not isinstance(value, h5py.Empty | h5py.Reference):
                attrs[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return attrs
