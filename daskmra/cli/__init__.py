"""The command line. Its modules import the scientific stack late, so that --help is quick."""

import sys
import warnings
from typing import Any

import click

from daskmra._version import __version__
from daskmra.cli.analysis import estimate, summarize, unbias
from daskmra.cli.simulating import simulate
from daskmra.errors import DaskmraError, DaskmraWarning


class _Commands(click.Group):
    """Turns a user's mistake into a message and a failing status, and warnings into plain lines."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DaskmraWarning)
            warnings.showwarning = lambda message, *_, **__: print(
                f"Warning: {message}", file=sys.stderr
            )
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (DaskmraError, OSError) as error:
                raise click.ClickException(str(error)) from error


@click.group(
    cls=_Commands,
    commands=[estimate, simulate, summarize, unbias],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="daskmra")
def main() -> None:
    """Recover a signal's power spectrum from noisy, shifted and stretched recordings."""
