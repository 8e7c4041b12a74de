"""The command that copies recordings to a Zarr store."""

import json
from typing import Any

import click

from daskmra.cli import options
from daskmra.cli.cluster import Cluster, cluster_options


@click.command(short_help="Copy observations to a Zarr store.")
@options.sources
@click.argument("output", metavar="OUT.zarr")
@options.opening
@options.chunk_rows
@click.option("--append", is_flag=True, help="Add to the store, or start it if there is none.")
@options.as_json
@options.overwrite
@cluster_options
@options.progress
def convert(
    sources: tuple[str, ...],
    output: str,
    chunk_rows: int | None,
    append: bool,
    as_json: bool,
    overwrite: bool,
    progress: bool,
    **flags: Any,
) -> None:
    """Copy the observations in each SOURCE, in turn, to a Zarr store that is quick to read."""
    from daskmra.api.converting import convert_source
    from daskmra.sources.opening import OpenOptions

    cluster = Cluster.take_from(flags)
    opening = OpenOptions(**flags)
    with cluster.connected():
        opened, total = convert_source(
            sources, output, opening, chunk_rows, append, overwrite, cluster.timeout, progress
        )
    rows, samples = opened.data.shape[0], opened.data.shape[-1]
    if as_json:
        report = {"n_observations": total, "n_added": rows, "n_samples": samples, "dx": opened.dx}
        click.echo(json.dumps(report | {"notes": opened.notes}, indent=2))
        return
    held = f", which now holds {total:,}" if total != rows else ""
    click.echo(f"Wrote {rows:,} observations of {samples:,} samples each to {output}{held}")
    for note in opened.notes:
        click.echo(f"note  {note}")
