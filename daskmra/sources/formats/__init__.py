"""One module for each file format. Each lists a file as a Catalog, and reads no observations."""

from importlib import import_module

import xarray as xr

from daskmra.errors import DaskmraError
from daskmra.sources.catalog import Catalog
from daskmra.sources.conventions import Conventions
from daskmra.sources.file import File
from daskmra.sources.options import OpenOptions

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_BY_SIGNATURE = {
    b"\x93NUMPY": "numpy_files",
    b"MATLAB 5": "matlab",
    b"MATLAB 7": "matlab",
    _HDF5_SIGNATURE: "hdf5",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    **dict.fromkeys([b"RIFF", b"RIFX", b"RF64", b"fLaC", b"OggS", b"FORM\x00"], "audio"),
}
# For files whose first bytes say nothing: the format's own library then names what is wrong.
_BY_SUFFIX = {
    **dict.fromkeys([".npy", ".npz"], "numpy_files"),
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".he5", ".nc", ".nc4", ".nwb"], "hdf5"),
    **dict.fromkeys([".wav", ".flac", ".ogg", ".aif", ".aiff"], "audio"),
    **dict.fromkeys([".csv", ".tsv", ".txt", ".dat", ".tab", ".gz"], "text"),
    ".mat": "matlab",
    ".zip": "zarr_stores",
}
_REFUSED = {
    (".pkl", ".pickle", ".joblib", ".pt"): (
        "a pickle, which could run code if it were read. Save the array with numpy.save"
    ),
    (".xlsx", ".xls", ".xlsm", ".ods"): "a spreadsheet. Save the sheet as CSV",
    (".parquet", ".feather", ".arrow"): "a table in a format that is not read. Save it as CSV",
}
# Objects in Python, by the package and the name of their class or of a base of it.
_BY_CLASS = {("pandas", "DataFrame"): "dataframe"}
SUFFIXES = tuple(_BY_SUFFIX)


def list_store(folder: File, options: OpenOptions) -> Catalog:
    return _list("zarr_stores", folder, options)


def list_file(file: File, options: OpenOptions) -> Catalog:
    with file.reading("the file"), file.open() as stream:
        head = stream.read(2056)
    return _list(_format_of(file, head), file, options)


def label_object(source: object, options: OpenOptions) -> tuple[xr.DataArray, Conventions] | None:
    """Return another library's object as a labelled array, or None if no module here knows it."""
    for base in type(source).__mro__:
        if module := _BY_CLASS.get((base.__module__.partition(".")[0], base.__name__)):
            return import_module(f"{__name__}.{module}").label_object(source, options)
    return None


def _list(module: str, file: File, options: OpenOptions) -> Catalog:
    # Imported here, so that one format does not pay for the libraries of the others.
    return import_module(f"{__name__}.{module}").list_arrays(file, options)


def _format_of(file: File, head: bytes) -> str:
    name = file.name.lower()
    if not head:
        raise DaskmraError(f"{file} is empty. Check the path, or copy or export it again.")
    for signature, module in _BY_SIGNATURE.items():
        if head.startswith(signature) and not name.endswith((".csv", ".tsv", ".txt")):
            return module
    for suffixes, reason in _REFUSED.items():
        if name.endswith(suffixes):
            raise DaskmraError(f"{file} is {reason}.")
    if head.startswith(b"CDF\x05"):
        raise DaskmraError(f"{file} is NetCDF in CDF-5 form. Convert it with `nccopy -k nc4`.")
    if head.startswith(b"PK\x03\x04") and b".npy" in head[:300] and b".zarr" not in head[:300]:
        return "numpy_files"
    if any(head.startswith(_HDF5_SIGNATURE, user_block) for user_block in (512, 1024, 2048)):
        return "hdf5"
    return next((module for suffix, module in _BY_SUFFIX.items() if name.endswith(suffix)), "text")
