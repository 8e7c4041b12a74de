"""MATLAB files. Every version gives its arrays the shapes that MATLAB shows."""

from collections.abc import Iterator

import scipy.io

from daskmra.sources.catalog import Catalog
from daskmra.sources.file import File
from daskmra.sources.formats.matlab import candidates, classic
from daskmra.sources.formats.matlab.contents import Contents
from daskmra.sources.formats.matlab.timing import timed_entries
from daskmra.sources.formats.matlab.values import Value
from daskmra.sources.options import OpenOptions


def list_arrays(file: File, options: OpenOptions) -> Catalog:
    contents = Contents(file, options)
    with file.reading("the MATLAB file"):
        contents.add_all(_variables(file, options), around={})
        candidates.stack_lesser(contents)
        catalog = Catalog(timed_entries(contents))
    candidates.pass_over_rivals(catalog, contents)
    candidates.account_for_unread(catalog, contents)
    return catalog


def _variables(file: File, options: OpenOptions) -> Iterator[tuple[str, Value]]:
    with file.open() as stream:
        is_hdf5 = scipy.io.matlab.matfile_version(stream)[0] == 2
    if not is_hdf5:
        return classic.variables(file)
    # Imported here, so that the older versions do not pay for h5py.
    from daskmra.sources.formats.matlab import version_73

    return version_73.variables(file, options)
