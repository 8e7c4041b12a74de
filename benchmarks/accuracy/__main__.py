"""Reproduce the paper's experiments, and measure both methods: python -m benchmarks.accuracy

Everything computed is kept in the work folder, so the command goes on from where it stopped.
Delete its `fits` folder after changing an estimator.
"""

from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import click
import pandas as pd
from rich.progress import track

from benchmarks.accuracy import figures
from benchmarks.accuracy.tables import tables
from benchmarks.accuracy.trials import run_trials, trials

_FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command(help=__doc__)
@click.option("--runs", default=10, show_default=True, help="Runs of each experiment.")
@click.option("--work", type=_FOLDER, default="benchmarks/cache/accuracy", show_default=True)
@click.option("--images", type=_FOLDER, default="docs/images", show_default=True)
def main(runs: int, work: Path, images: Path) -> None:
    # A case's summaries build on one another, so one process takes them all.
    by_case = defaultdict(list)
    for trial in trials(runs):
        by_case[trial.case].append(trial)
    with ProcessPoolExecutor() as pool:
        results = pool.map(partial(run_trials, work=work), by_case.values())
        rows = pd.DataFrame(row for part in track(results, "Cases", len(by_case)) for row in part)

    for title, table in tables(rows):
        click.echo(f"\n## {title}\n\n{table}")
    images.mkdir(parents=True, exist_ok=True)
    figures.error_decay(rows).savefig(images / "error-decay.png", dpi=90)
    figures.theory_gap(runs, work).savefig(images / "theory-gap.png", dpi=90)


if __name__ == "__main__":
    main()
