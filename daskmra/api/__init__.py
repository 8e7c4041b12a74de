"""The public functions: they check options, call the layers below and label what comes back."""

from daskmra.api.converting import convert
from daskmra.api.estimates import estimate
from daskmra.api.files import load, save
from daskmra.api.merging import merge
from daskmra.api.opening import open_observations
from daskmra.api.recovering import recover_signal
from daskmra.api.simulating import simulate
from daskmra.api.summaries import summarize
from daskmra.api.unbiasing import unbias

__all__ = [
    "convert",
    "estimate",
    "load",
    "merge",
    "open_observations",
    "recover_signal",
    "save",
    "simulate",
    "summarize",
    "unbias",
]
