"""The flags that choose where work runs, and the cluster they start or join."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

import click

from daskmra.cli.options import together
from daskmra.errors import DaskmraError, check_number

cluster_options = together(
    click.option("--workers", type=click.IntRange(min=1), help="Start this many local processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Join this Dask cluster."),
    click.option(
        "--timeout",
        type=float,
        default=120.0,
        show_default=True,
        help="Seconds to wait for a scheduler, or for workers.",
    ),
)


@dataclass(frozen=True)
class Cluster:
    """The values of `cluster_options`."""

    workers: int | None
    scheduler: str | None
    timeout: float

    @classmethod
    def take_from(cls, flags: dict[str, Any]) -> "Cluster":
        """Remove this class's flags from a command's, and return them."""
        return cls(**{field.name: flags.pop(field.name) for field in fields(cls)})

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Make the chosen cluster the current Dask scheduler; with no choice, leave threads."""
        check_number("timeout", self.timeout, positive=True)
        if self.workers is not None and self.scheduler is not None:
            raise DaskmraError("--workers starts a cluster and --scheduler joins one. Give one.")
        if self.workers is None and self.scheduler is None:
            yield
            return

        from distributed import Client, LocalCluster

        if self.scheduler is not None:
            with Client(self.scheduler, timeout=self.timeout):
                yield
            return
        # The HTTP server starts even with no dashboard, and by default on every interface.
        local = LocalCluster(
            n_workers=self.workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        with local, Client(local):
            yield
