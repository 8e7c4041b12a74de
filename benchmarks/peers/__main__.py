"""Compare daskmra with other ways to align rows: python -m benchmarks.peers [NAMES]

NAMES are the methods and cases to run, by default all. Every fit is kept in the work folder, and
the tables show all that it holds. The peers come with the extra `peers`, and the real cases need
DASKMRA_RECORDINGS.

fdasrsf takes seconds for each row, so it runs only when named. Give it --rows, which takes the same
rows for every method.
"""

import json
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.accuracy.tables import markdown
from benchmarks.peers.cases import Case, cases
from benchmarks.peers.fit import Fit
from benchmarks.peers.measure import measure
from benchmarks.peers.methods import METHODS
from daskmra.errors import DaskmraError

_FOLDER = click.Path(file_okay=False, path_type=Path)
_SECONDS = "CPU seconds"


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice([*METHODS, *cases()]), metavar="[NAMES]")
@click.option("--rows", type=click.IntRange(min=8), help="Take an even subsample of this size.")
@click.option("--again", is_flag=True, help="Replace the kept fits of these methods and cases.")
@click.option("--work", type=_FOLDER, default="benchmarks/cache/peers", show_default=True)
def main(names: tuple[str, ...], rows: int | None, again: bool, work: Path) -> None:
    all_cases = {name: make(rows) for name, make in cases().items()}
    methods = [name for name in names if name in METHODS]
    methods = methods or [name for name, method in METHODS.items() if not method.slow]
    folder = work / f"{rows or 'default'}-rows"
    folder.mkdir(parents=True, exist_ok=True)
    for case in [name for name in names if name in all_cases] or all_cases:
        for method in methods:
            path = _path(folder, case, method)
            if again or not path.exists():
                _run(method, all_cases[case], path)
    _print_tables(all_cases, folder)


def _path(folder: Path, case: str, method: str) -> Path:
    return folder / f"{case}.{method}.json"


def _run(method: str, case: Case, path: Path) -> None:
    if find_spec(METHODS[method].package) is None:
        click.echo(f"{path.stem}: skipped. Install it with pip install -e '.[peers]'", err=True)
        return
    path.unlink(missing_ok=True)
    try:
        result = measure(method, case.rows)
    except DaskmraError as error:
        click.echo(f"{path.stem}: refused. {error}", err=True)
        return
    scratch = path.with_suffix(".partial")
    scratch.write_text(json.dumps(result))
    scratch.replace(path)
    click.echo(" ".join([f"{path.stem}: {result['seconds']:.1f} s", *result["warnings"]]), err=True)


def _print_tables(all_cases: dict[str, Case], folder: Path) -> None:
    tables: dict[str, dict[str, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
    versions = set()
    for name, case in all_cases.items():
        label = f"{name} ({' × '.join(str(size) for size in case.rows.shape if size > 1)})"
        for method in METHODS:
            if (path := _path(folder, name, method)).exists():
                result = json.loads(path.read_text())
                versions.add(result["version"])
                scores = case.score(Fit.from_json(result)) | {_SECONDS: result["seconds"]}
                for title, value in scores.items():
                    if not np.isnan(value):
                        tables[title][label][method] = value
    for title in sorted(tables, key=_SECONDS.__eq__):
        table = pd.DataFrame(tables[title]).reindex(list(METHODS)).dropna(how="all").T
        click.echo(f"\n## {title}\n\n{markdown(table, 2 if title == _SECONDS else 3)}")
    click.echo(f"\nVersions: {', '.join(sorted(versions))}")


if __name__ == "__main__":
    main()
