"""The commands that analyse observations."""

from typing import Any

import click

import daskmra
from daskmra.cli import options
from daskmra.cli.cluster import Cluster, cluster_options
from daskmra.cli.outputs import Outputs


@click.command(short_help="Estimate the hidden signal's power spectrum.")
@options.sources
@options.reporting
@options.fitting
@options.opening
@options.cleaning
@options.keep_outliers
@options.checkpoint
@cluster_options
@options.progress
def estimate(sources: tuple[str, ...], **flags: Any) -> None:
    """Estimate the hidden signal's power spectrum from the observations in SOURCE.

    SOURCE is a Zarr store; a NumPy, HDF5, NetCDF, MATLAB, CSV or sound file; or a folder or a
    pattern of them. Several are read as one set of observations.
    """
    outputs, cluster = Outputs.take_from(flags), Cluster.take_from(flags)
    outputs.check([*sources, flags["noise"]])
    with cluster.connected():
        result = daskmra.estimate(sources, timeout=cluster.timeout, **flags)
    outputs.deliver(result)


@click.command(short_help="Read observations once, into a small summary.")
@options.sources
@options.reporting
@options.opening
@options.cleaning
@options.keep_outliers
@options.checkpoint
@cluster_options
@options.progress
def summarize(sources: tuple[str, ...], **flags: Any) -> None:
    """Read SOURCE once, and write with -o the small summary that unbias needs."""
    outputs, cluster = Outputs.take_from(flags), Cluster.take_from(flags)
    outputs.check(sources, is_summary=True)
    if outputs.output is None and not outputs.as_json:
        click.echo("Without -o SUMMARY.nc, the summary is reported but not kept.", err=True)
    with cluster.connected():
        summary = daskmra.summarize(sources, timeout=cluster.timeout, **flags)
    outputs.deliver(summary)
