"""MAT-files older than version 7.3, in which a variable can only be read whole."""

import os
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
from numpy.typing import NDArray
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from daskmra.errors import DaskmraError
from daskmra.rows import Region
from daskmra.sources.catalog import Entry, FileStorage
from daskmra.sources.file import File
from daskmra.sources.formats.matlab.headers import Header, read_headers
from daskmra.sources.formats.matlab.values import (
    NUMERIC_CLASSES,
    Cells,
    Empty,
    Matrix,
    Steps,
    Struct,
    StructArray,
    Text,
    Unread,
    Value,
)

# MATLAB's own limit for these versions. Other writers pass it, and a reader then needs more memory.
MOST_BYTES = 2**31
# The last variable above this size is kept, and the last below, so that labels seldom displace the
# trials. Larger spares more labels a second parsing, and holds more memory.
_LARGE_BYTES = 2**24


@dataclass(frozen=True)
class _Variable(FileStorage):
    header: Header

    def load(self) -> Any:
        """Parse it, unless it is still kept."""
        with self.file.reading(f"{self.header.name!r} in"):
            status = os.stat(self.file.location) if self.file.is_local else None
            stamp = status and (status.st_mtime_ns, status.st_size)
            is_large = self.header.n_bytes >= _LARGE_BYTES
            kept = _kept.get(is_large)
            if kept is None or kept.owner() is not self or kept.stamp != stamp:
                kept = _kept[is_large] = None
                kept = _kept[is_large] = _Kept(weakref.ref(self, _forget), stamp, self._parse())
        return kept.value

    def _parse(self) -> Any:
        with self.file.open() as stream:
            value = scipy.io.loadmat(stream, variable_names=[self.header.name])[self.header.name]
        # SciPy puts its error in the place of a variable that it cannot parse.
        if isinstance(value, str):
            raise ValueError(value)
        return value

    def at(self, steps: Steps) -> Any:
        raw = self.load()
        for step in steps:
            raw = raw[step] if isinstance(step, str) else _element(raw, step)
        return raw


class _Kept(NamedTuple):
    owner: weakref.ref[_Variable]
    stamp: object
    value: Any


# Two variables at most, and only while their source is open, so many files take no more memory.
_kept: dict[bool, _Kept | None] = {False: None, True: None}


def _forget(owner: weakref.ref[_Variable]) -> None:
    for is_large, kept in _kept.items():
        if kept is not None and kept.owner is owner:
            _kept[is_large] = None


@dataclass(frozen=True)
class _Matrix:
    variable: _Variable
    steps: Steps
    dtype: np.dtype[Any]

    def read(self, region: Region) -> NDArray[Any]:
        values = self.variable.at(self.steps)
        if values.dtype.kind == "c" and self.dtype.kind != "c":
            raise DaskmraError(
                f"{self.variable.header.name!r} in {self.variable.file} is complex, and the model "
                "is of real signals. Save its real part, or its magnitude."
            )
        # MATLAB stores whole-numbered doubles in the smallest integer type that holds them.
        return values[region].astype(self.dtype, copy=False)

    def check_access(self) -> None:
        self.variable.check_access()


@dataclass(frozen=True)
class _Elements:
    variable: _Variable
    steps: Steps

    def at(self, indices: Sequence[int]) -> Iterator[Value]:
        cells = self.variable.at(self.steps).ravel(order="F")
        for index in indices:
            yield _value(cells[index], self.variable, (*self.steps, index))

    def check_access(self) -> None:
        self.variable.check_access()


def variables(file: File) -> Iterator[tuple[str, Value]]:
    """Yield each variable. Only a struct has to be parsed for that."""
    with file.reading("the MATLAB file"), file.open() as stream:
        headers = read_headers(stream)
    for header in headers:
        yield header.name, _variable_value(_Variable(file, header))


def _variable_value(variable: _Variable) -> Value:
    header = variable.header
    if header.kind not in (*NUMERIC_CLASSES, "logical", "char", "cell", "struct"):
        return Unread.of_class(header.kind)
    if 0 in header.shape:
        return Empty()
    if header.n_bytes > MOST_BYTES:
        return Unread(
            f"it takes {header.n_bytes:,} bytes, and before version 7.3 a variable is read whole, "
            f"up to {MOST_BYTES:,}. Save it with -v7.3",
            n_values=header.n_bytes,
        )
    if header.kind == "char":
        # One line labels no rows, and may be a long document.
        return Text(()) if header.shape[0] == 1 else _value(variable.load(), variable, ())
    if header.kind == "cell":
        return Cells(shape=header.shape, elements=_Elements(variable, ()), is_read_whole=True)
    if header.kind == "struct":
        return _value(variable.load(), variable, ())
    dtype = np.dtype(complex if header.is_complex else NUMERIC_CLASSES.get(header.kind, bool))
    storage = _Matrix(variable, (), dtype)
    entry = partial(_entry, header.shape, storage)
    return Matrix(shape=header.shape, dtype=dtype, read=storage.read, entry=entry)


def _entry(shape: tuple[int, ...], storage: _Matrix) -> Entry:
    return Entry(shape, storage.dtype, storage, chunks=shape)


def _element(array: NDArray[Any], index: int) -> Any:
    return array[np.unravel_index(index, array.shape, order="F")]


def _value(raw: Any, variable: _Variable, steps: Steps) -> Value:
    if scipy.sparse.issparse(raw):
        return Unread.of_class("sparse")
    if isinstance(raw, MatlabFunction):
        return Unread.of_class("function_handle")
    if isinstance(raw, MatlabOpaque):
        return Unread.of_class(_class_name(raw))
    if not isinstance(raw, np.ndarray) or not raw.size:
        return Empty()
    if raw.dtype.kind == "U":
        return Text(tuple(line.rstrip() for line in raw.ravel().tolist()))
    if raw.dtype.kind in "biufc":
        entry = partial(_entry, raw.shape, _Matrix(variable, steps, raw.dtype))
        return Matrix(shape=raw.shape, dtype=raw.dtype, read=raw.__getitem__, entry=entry)

    def cells(*further: str) -> Cells:
        elements = _Elements(variable, (*steps, *further))
        return Cells(shape=raw.shape, elements=elements, is_read_whole=True)

    if raw.dtype.names is None:
        return cells()
    if raw.size > 1:
        return StructArray({name: cells(name) for name in raw.dtype.names})
    return Struct(
        raw.dtype.names, lambda name: _value(raw[name].flat[0], variable, (*steps, name, 0))
    )


def _class_name(raw: MatlabOpaque) -> str:
    # It is the last text before the object's contents, whatever SciPy calls the fields.
    texts = [item for item in raw.ravel()[0].tolist() if isinstance(item, bytes | str)]
    return "object" if not texts else os.fsdecode(texts[-1])
