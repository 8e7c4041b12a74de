"""Writing MAT-files, by SciPy before version 7.3 and by hdf5storage at it."""

import hdf5storage
import numpy as np
import scipy.io
import scipy.sparse


def cells(items, shape=None):
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = np.atleast_2d(item) if isinstance(item, np.ndarray) else item
    return array.reshape(shape or (1, -1), order="F")


def structs(**fields):
    array = np.empty((1, len(next(iter(fields.values())))), [(name, object) for name in fields])
    for name, items in fields.items():
        array[name] = cells(items)
    return array


def save_73(path, variables):
    path.unlink(missing_ok=True)
    hdf5storage.savemat(str(path), variables, store_python_metadata=False)


def save_7(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)
