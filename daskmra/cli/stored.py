"""The commands that work on stored results."""

from typing import Any

import click

import daskmra
from daskmra.cli import options
from daskmra.cli.outputs import Outputs

_summaries = click.argument("summaries", metavar="SUMMARY...", nargs=-1, required=True)


@click.command(short_help="Estimate the power spectrum from summaries.")
@_summaries
@options.reporting
@options.fitting
@options.keep_outliers
def unbias(summaries: tuple[str, ...], **flags: Any) -> None:
    """Merge stored summaries and estimate the power spectrum from them."""
    outputs = Outputs.take_from(flags)
    outputs.check([*summaries, flags["noise"]])
    outputs.deliver(daskmra.unbias(daskmra.merge(summaries), **flags))


@click.command(short_help="Join summaries into one.")
@_summaries
@options.reporting
def merge(summaries: tuple[str, ...], **flags: Any) -> None:
    """Join stored summaries, and write with -o the summary of all their rows."""
    outputs = Outputs.take_from(flags)
    outputs.check(summaries, is_summary=True)
    outputs.deliver(daskmra.merge(summaries))


@click.command(short_help="Report on, draw or export a stored result.")
@click.argument("result")
@options.reporting
def show(result: str, **flags: Any) -> None:
    """Report on a stored RESULT. Draw it with --plot, or write it in another format with -o."""
    outputs, stored = Outputs.take_from(flags), daskmra.load(result)
    outputs.check([result], is_summary=stored.attrs["daskmra_kind"] == "summary")
    outputs.deliver(stored)
