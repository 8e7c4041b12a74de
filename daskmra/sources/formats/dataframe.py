"""pandas DataFrames."""

import pandas as pd
import xarray as xr

from daskmra.errors import DaskmraError
from daskmra.sources.conventions import Conventions
from daskmra.sources.options import OpenOptions


def label_object(source: pd.DataFrame, options: OpenOptions) -> tuple[xr.DataArray, Conventions]:
    if text := [name for name, dtype in source.dtypes.items() if dtype.kind not in "biufc"]:
        raise DaskmraError(
            f"The column {text[0]!r} of the DataFrame is not numeric. Drop it, or make it "
            "the index."
        )
    array = xr.DataArray(source)
    return array.copy(
        data=source.to_numpy(float)
    ) if array.dtype == object else array, Conventions()
