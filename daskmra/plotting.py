"""Figures of results."""

import xarray as xr
from matplotlib.figure import Figure


def plot(result: xr.Dataset) -> Figure:
    figure = Figure()
    figure.subplots().plot(result["frequency"], result["power"].T)
    return figure
