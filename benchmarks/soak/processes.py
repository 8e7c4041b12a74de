"""Workers and clients as real processes, and a scheduler that kills them in mid-run."""

import asyncio
import logging
import multiprocessing
import sys
import traceback
import warnings
from collections import Counter
from multiprocessing.process import BaseProcess
from pathlib import Path
from random import Random
from typing import Any

from distributed import Client, SchedulerPlugin, Worker

import daskmra.api
from benchmarks.soak.jobs import JOBS, TIMEOUT
from daskmra.execution import ClusterError
from daskmra.remote.retries import UnavailableError

N_WORKERS = 2
CLEAR_ERROR = 3
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
# Forked from a process that has done the imports, each starts in a moment.
_CONTEXT = multiprocessing.get_context("forkserver")
_FUNCTIONS = [f"daskmra.api.{name}" for name in daskmra.api.__all__]
_CONTEXT.set_forkserver_preload([__name__, *_FUNCTIONS, "aiohttp", "h5netcdf"])


class Killer(SchedulerPlugin):
    """Counts steps, which are the starts and ends of tasks, and kills at those in its plan.

    The scheduler tells nobody of a step until this returns, so the client cannot have finished.
    """

    def __init__(self, address: str, folder: Path, random: Random) -> None:
        self._address, self._folder, self._random = address, folder, random
        self._workers: list[BaseProcess] = []
        self._client: BaseProcess | None = None
        self._has_submitted = self._is_starved = False
        self.begin({})

    def begin(self, plan: dict[int, str]) -> None:
        """Start a run. `plan` names a victim for some steps: "worker", "all workers", "client"."""
        self.plan, self.n_steps, self.killed = plan, 0, Counter[str]()

    def update_graph(self, *args: Any, **kwargs: Any) -> None:
        """Steps before this are of tasks that an earlier client left behind."""
        self._has_submitted = True

    def transition(self, key: Any, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        client = self._client
        if client is None or not self._has_submitted or finish not in ("processing", "memory"):
            return
        self.n_steps += 1
        if not self.plan or self.n_steps < min(self.plan):
            return
        victim = self.plan[min(self.plan)]
        if victim == "client":
            client.kill()
            self._client = None
            self.killed["clients"] += 1
        elif workers := self._workers:
            self._is_starved = victim == "all workers"
            for _ in range(len(workers) if self._is_starved else 1):
                workers.pop(self._random.randrange(len(workers))).kill()
                self.killed["workers"] += 1
        else:
            return
        del self.plan[min(self.plan)]

    def start_client(self, *arguments: Any) -> BaseProcess:
        self._has_submitted = self._is_starved = False
        self.replace_workers()
        self._client = _started(_call, self._address, *arguments)
        return self._client

    def forget_client(self) -> None:
        self._client = None

    def replace_workers(self) -> None:
        """After all were killed at once, none come until the client has given up."""
        while not self._is_starved and len(self._workers) < N_WORKERS:
            self._workers.append(_started(_work, self._address, self._folder))

    def stop(self) -> None:
        for process in filter(None, [*self._workers, self._client]):
            process.kill()


def _started(target: Any, *arguments: Any) -> BaseProcess:
    process = _CONTEXT.Process(target=target, args=arguments, daemon=True)
    process.start()
    return process


def _work(address: str, folder: Path) -> None:
    async def work() -> None:
        async with Worker(address, nthreads=1, local_directory=str(folder), **LOOPBACK) as worker:
            await worker.finished()

    logging.disable()
    asyncio.run(work())


def _call(address: str, name: str, url: str, data: Path, run: Path) -> None:
    """Leave the result in `run`, or else the error and an exit status that says its kind."""
    logging.disable()
    warnings.simplefilter("ignore", daskmra.DaskmraWarning)
    try:
        with Client(address) as client:
            # Waiting in daskmra would take a task, and so add steps that other runs lack.
            client.wait_for_workers(1)
            result = JOBS[name].call(url, data, run)
            daskmra.save(result, run / "result.nc", timeout=TIMEOUT)
    except (ClusterError, UnavailableError) as error:
        # Any other message would blame data that are sound.
        (run / "error.txt").write_text(str(error))
        sys.exit(CLEAR_ERROR)
    except Exception:
        (run / "error.txt").write_text(traceback.format_exc())
        sys.exit(1)
