"""Kill workers and clients at random, on a store that fails one request in twenty.

A run that ends without a result is started again. The exit status is 1 if any answer is wrong, any
run hangs or ends with an unclear error, or any kill comes too late.
"""

import argparse
import json
import logging
import shutil
import sys
import tempfile
import time
import warnings
from collections import Counter
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from random import Random

import numpy as np
import pandas as pd
import xarray as xr
from distributed import LocalCluster

import daskmra
from benchmarks.accuracy.tables import markdown
from benchmarks.soak.jobs import JOBS, is_right_summary, write_data
from benchmarks.soak.processes import CLEAR_ERROR, LOOPBACK, Killer
from benchmarks.soak.store import Store, serving

FAILING_SHARE = 1 / 20
# Each victim's odds.
VICTIMS = {"worker": 6, "client": 3, "all workers": 1}
MOST_KILLS, MOST_ATTEMPTS = 3, 8
# Beyond the time of an undisturbed run, taken five times, after which an attempt has hung.
SPARE_SECONDS = 120
FAULTS = ("wrong", "hung", "unclear errors", "kills too late")
COLUMNS = (
    *("runs", "workers killed", "clients killed", "requests", "failed requests"),
    *("finished at once", "clear errors", "resumed", "from a checkpoint", *FAULTS),
)


@dataclass(frozen=True)
class Undisturbed:
    result: xr.Dataset
    n_steps: int
    seconds: float


@dataclass
class Soak:
    folder: Path
    store: Store
    killer: Killer
    power: np.ndarray
    undisturbed: dict[str, Undisturbed] = field(default_factory=dict)

    def measure(self, name: str) -> None:
        run, start = self.folder / name, time.monotonic()
        self.killer.begin({})
        if self._attempt(name, run, 5 * SPARE_SECONDS) != 0:
            sys.exit(f"{name} failed with nothing disturbing it. See {run}.")
        result = daskmra.load(run / "result.nc").compute()
        self.undisturbed[name] = Undisturbed(result, self.killer.n_steps, time.monotonic() - start)

    def disturb(self, number: int, name: str, random: Random) -> Counter[str]:
        """Take one run to its end. Its folder is kept if anything is amiss."""
        run, known = self.folder / f"run-{number}", self.undisturbed[name]
        steps = random.sample(range(1, known.n_steps + 1), random.randint(1, MOST_KILLS))
        victims = random.choices(list(VICTIMS), list(VICTIMS.values()), k=len(steps))
        self.killer.begin(dict(zip(steps, victims, strict=True)))
        self.store.n_requests = self.store.n_failed = 0
        counts = self._outcome(name, run, 5 * known.seconds + SPARE_SECONDS)
        counts.update({f"{kind} killed": n for kind, n in self.killer.killed.items()})
        counts.update({"requests": self.store.n_requests, "failed requests": self.store.n_failed})
        if (run / "result.nc").exists():
            counts["kills too late"] = len(self.killer.plan)
            counts["wrong"] = int(not self._is_right(name, daskmra.load(run / "result.nc")))
        if not any(counts[fault] for fault in FAULTS):
            shutil.rmtree(run)
        return counts

    def _outcome(self, name: str, run: Path, patience: float) -> Counter[str]:
        counts = Counter({"runs": 1})
        for attempt in range(MOST_ATTEMPTS):
            counts["from a checkpoint"] |= _has_progress(run / "checkpoint")
            n_killed = self.killer.killed["clients"]
            status = self._attempt(name, run, patience)
            if status == 0:
                return counts + Counter(["resumed" if attempt else "finished at once"])
            if status is None:
                break
            if status == CLEAR_ERROR:
                counts["clear errors"] += 1
                print(f"  {(run / 'error.txt').read_text()}", file=sys.stderr)
            elif self.killer.killed["clients"] == n_killed:
                return counts + Counter(["unclear errors"])
        return counts + Counter(["hung"])

    def _attempt(self, name: str, run: Path, patience: float) -> int | None:
        """Return the client's exit status, or None if it hangs."""
        run.mkdir(exist_ok=True)
        self.store.delay, deadline = JOBS[name].delay, time.monotonic() + patience
        client = self.killer.start_client(name, self.store.url, self.folder / "data", run)
        while (status := client.exitcode) is None and time.monotonic() < deadline:
            client.join(0.05)
            self.killer.replace_workers()
        self.killer.forget_client()
        client.kill()
        return status

    def _is_right(self, name: str, result: xr.Dataset) -> bool:
        if name == "summarize":
            return is_right_summary(result, self.power)
        return result.equals(self.undisturbed[name].result)


def _has_progress(checkpoint: Path) -> bool:
    for file in checkpoint.glob("[!.]*.npz"):
        with np.load(file) as saved:
            header = json.loads(saved["header"].tobytes())
        return bool(header.get("done") or header.get("steps"))
    return False


def soak(folder: Path, n_runs: int, seed: int) -> dict[str, Counter[str]]:
    power = write_data(folder / "data", np.random.default_rng(seed))
    totals = {name: Counter[str]() for name in JOBS}
    with serving(folder / "data", seed) as store, LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        killer = Killer(cluster.scheduler_address, folder / "workers", Random(seed))
        cluster.scheduler.add_plugin(killer)
        runs = Soak(folder, store, killer, power)
        try:
            for name in JOBS:
                runs.measure(name)
            store.failing_share = FAILING_SHARE
            for number, name in zip(range(n_runs), cycle(JOBS)):
                start = time.monotonic()
                counts = runs.disturb(number, name, Random(f"{seed} {number}"))
                totals[name].update(counts)
                told = ", ".join(
                    f"{column} {counts[column]}" for column in COLUMNS[1:] if counts[column]
                )
                print(f"{number} {name}, {time.monotonic() - start:.0f} s: {told}", file=sys.stderr)
        finally:
            killer.stop()
    return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the data, and for runs that go wrong")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable()
    warnings.simplefilter("ignore", daskmra.DaskmraWarning)
    options.folder.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix="soak-", dir=options.folder.resolve()))
    totals = soak(folder, options.runs, options.seed)
    table = {name: [counts[column] for column in COLUMNS] for name, counts in totals.items()}
    print(markdown(pd.DataFrame(table, index=COLUMNS), 0))
    if any(counts[fault] for counts in totals.values() for fault in FAULTS):
        sys.exit(f"Some runs went wrong. Their folders are in {folder}.")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
