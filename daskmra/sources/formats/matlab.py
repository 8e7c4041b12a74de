"""MATLAB files. Every version gives its arrays the shapes that MATLAB shows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from daskmra.errors import DaskmraError
from daskmra.rows import Region
from daskmra.sources.catalog import Catalog, Entry, FileStorage
from daskmra.sources.file import File
from daskmra.sources.options import OpenOptions

_NUMERIC_CLASSES = {
    "double": "float64",
    "single": "float32",
    **{f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}
_CELLS = "it is a cell array. Stack its records in a matrix, padded with NaN, and save that"


@dataclass(frozen=True)
class _Matrix(FileStorage):
    """A matrix in a file older than version 7.3, which can only be read whole."""

    path: str
    dtype: np.dtype[Any]

    def read(self, region: Region) -> NDArray[Any]:
        values = dict(_load(self.file, self.path.partition("/")[0]))[self.path]
        if values.dtype.kind == "c":
            raise DaskmraError(
                f"{self.path!r} in {self.file} is complex, and the model is of real signals. "
                "Save its real part, or its magnitude."
            )
        # MATLAB stores whole-numbered doubles in the smallest integer type that holds them.
        return values[region].astype(self.dtype, copy=False)


def list_arrays(file: File, options: OpenOptions) -> Catalog:
    with file.reading("the MATLAB file"), file.open() as stream:
        is_hdf5 = scipy.io.matlab.matfile_version(stream)[0] == 2
    catalog = _list_hdf5(file, options) if is_hdf5 else _list_classic(file)
    for name, entry in catalog.entries.items():
        # MATLAB has no scalars or vectors, only 1×1 and 1×N matrices.
        if len(entry.shape) == 2 and 1 in entry.shape:
            long_axes = tuple(i for i, n in enumerate(entry.shape) if n != 1)
            catalog.entries[name] = entry.with_axes(long_axes)
    return catalog


def _list_hdf5(file: File, options: OpenOptions) -> Catalog:
    from daskmra.sources.formats import hdf5

    catalog = Catalog()
    for name, entry in hdf5.list_arrays(file, options).entries.items():
        kind = entry.attrs.get("MATLAB_class", "double")
        if name.startswith("#") or entry.attrs.get("MATLAB_empty"):
            continue
        if kind == "cell":
            catalog.refused[name] = _CELLS
        elif kind in _NUMERIC_CLASSES:
            dtype = np.dtype(complex) if entry.dtype.names == ("real", "imag") else entry.dtype
            reverse = tuple(reversed(range(len(entry.shape))))
            catalog.entries[name] = replace(entry, dtype=dtype, attrs={}).with_axes(reverse)
    return catalog


def _list_classic(file: File) -> Catalog:
    catalog = Catalog()
    with file.reading("the MATLAB file"), file.open() as stream:
        contents = scipy.io.whosmat(stream)
    for name, shape, kind in contents:
        found: list[tuple[str, tuple[int, ...], np.dtype[Any]]] = []
        if kind in _NUMERIC_CLASSES:
            found = [(name, shape, np.dtype(_NUMERIC_CLASSES[kind]))]
        elif kind == "struct":
            found = [(path, values.shape, values.dtype) for path, values in _load(file, name)]
        elif kind == "cell":
            catalog.refused[name] = _CELLS
        for path, size, dtype in found:
            catalog.entries[path] = Entry(size, dtype, _Matrix(file, path, dtype), chunks=size)
    return catalog


def _load(file: File, name: str) -> Iterator[tuple[str, NDArray[Any]]]:
    with file.reading(f"{name!r} in"), file.open() as stream:
        return _numeric_fields(name, scipy.io.loadmat(stream, variable_names=[name])[name])


def _numeric_fields(path: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "iufc":
        yield path, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _numeric_fields(f"{path}/{field}", value[field].flat[0])
