#!/usr/bin/env python3
"""Run a daskmra command on workers that SLURM starts, over mutual TLS."""

import re
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import dask
from dask_jobqueue import SLURMCluster
from dask_jobqueue.slurm import SLURMJob
from distributed import Scheduler, SchedulerPlugin, Security, Status

HOSTS = Path(__file__).resolve().parents[1] / "hosts"
CHECKPOINTED_COMMANDS = ("estimate", "recover", "summarize")
POLL_SECONDS = 2.0
RESUBMIT_SECONDS = 60.0


@dataclass(frozen=True)
class JobOptions:
    """What each worker job asks of SLURM."""

    cores: int
    memory_per_core: int
    walltime: str
    queue: str | None
    account: str | None
    directive: Sequence[str]
    prologue: Sequence[str]
    worker_interface: str | None = None


class WorkerJob(SLURMJob):
    """Keeps sbatch's refusal for `JobKeeper`. Raised, it would break the cluster's shutdown."""

    refusal: str | None = None

    async def start(self) -> None:
        try:
            await super().start()
        except (OSError, RuntimeError) as error:
            self.refusal = "sbatch failed: " + str(error).rpartition("stderr:")[2].strip()
            self.status = Status.running

    async def close(self) -> None:
        await super().close()
        self.status = Status.closed


def walltime_seconds(walltime: str) -> int:
    """Read a time limit in any of the six forms that sbatch takes."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", walltime)
    seconds = 0
    if match:
        days, clock = match[1], [int(part) for part in match[2].split(":")]
        # With no days, one or two numbers start at minutes.
        units = (3600, 60, 1) if days or len(clock) == 3 else (60, 1)
        seconds = 86400 * int(days or 0) + sum(n * u for n, u in zip(clock, units, strict=False))
    if seconds < 60:
        raise click.BadParameter(
            f"got {walltime!r}. Give a minute or more, such as 01:00:00.", param_hint="--walltime"
        )
    return seconds


def retirement_flags(walltime: str) -> list[str]:
    """Have workers hand over their results and leave before SLURM kills them."""
    seconds = walltime_seconds(walltime)
    # The margin covers start-up, which a worker's clock misses, and the hand-over.
    margin = min(seconds // 4, 300)
    # Dask moves each lifetime by up to the stagger either way, so workers leave one at a time.
    stagger = margin // 2
    return ["--lifetime", f"{seconds - margin - stagger}s", "--lifetime-stagger", f"{stagger}s"]


def start_cluster(job: JobOptions, interface: str, logs: Path, member: Path) -> SLURMCluster:
    """Start a scheduler with no jobs yet. `member` holds the certificate that everyone uses."""
    keys = {
        f"tls_{role}_{part}": str(member / f"{part}.pem")
        for role in ("scheduler", "worker", "client")
        for part in ("cert", "key")
    }
    site = dask.config.get("jobqueue.slurm")
    return SLURMCluster(
        job_cls=WorkerJob,
        job_name="daskmra-worker",
        cores=job.cores,
        processes=job.cores,
        memory=f"{job.cores * job.memory_per_core}MiB",
        # With none, workers listen on every interface.
        interface=job.worker_interface or interface,
        walltime=job.walltime,
        queue=job.queue,
        account=job.account,
        job_extra_directives=[*site["job-extra-directives"], *job.directive],
        job_script_prologue=[*site["job-script-prologue"], *job.prologue],
        # HTTP servers ask for no certificate, and start even with no dashboard.
        worker_extra_args=[
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
            *retirement_flags(job.walltime),
            *site["worker-extra-args"],
        ],
        scheduler_options={"interface": interface, "dashboard_address": "127.0.0.1:0"},
        security=Security(require_encryption=True, tls_ca_file=str(member / "ca.pem"), **keys),
        python=shlex.quote(sys.executable),
        log_directory=str(logs),
    )


class JobKeeper(SchedulerPlugin):
    """Keeps a number of jobs in the queue, by replacing each one whose workers have all left.

    `cluster.adapt` does not: it goes on counting a job that has ended. A job whose workers never
    arrive is not replaced, so that a broken environment cannot flood the queue.
    """

    def __init__(self, cluster: SLURMCluster, jobs: int) -> None:
        self.cluster, self.jobs = cluster, jobs
        self.arrived: set[str] = set()
        self.empty: set[str] = set()
        self.resubmit_at = 0.0
        cluster.scheduler.add_plugin(self)
        cluster.sync(self._submit, jobs)
        for refusal in self._refusals().values():
            raise click.ClickException(refusal)

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.arrived.add(self._job_of(scheduler.workers[worker].name))

    def replace_ended(self) -> None:
        self.cluster.sync(self._replace_ended)

    def _job_of(self, worker_name: str) -> str:
        # A job with several processes numbers them after its own name.
        in_group = "group" in self.cluster.new_spec
        return worker_name.rpartition("-")[0] if in_group else worker_name

    def _refusals(self) -> dict[str, str]:
        return {name: job.refusal for name, job in self.cluster.workers.items() if job.refusal}

    async def _submit(self, jobs: int) -> None:
        self.cluster.scale(jobs=jobs)
        await self.cluster

    async def _replace_ended(self) -> None:
        present = {self._job_of(w.name) for w in self.cluster.scheduler.workers.values()}
        empty = (self.arrived & set(self.cluster.worker_spec)) - present
        # Empty twice running, so that a worker which is only restarting keeps its job.
        ended, self.empty = empty & self.empty, empty
        if time.monotonic() >= self.resubmit_at:
            ended |= set(self._refusals())
        if ended:
            # Growing first gives the new jobs names that no ended job had.
            await self._submit(self.jobs + len(ended))
            await self.cluster.scale_down(ended)
            # A busy controller or a quota can refuse a job for a while. The others work on.
            for refusal in set(self._refusals().values()):
                click.echo(f"Warning: {refusal}. Trying again in a minute.", err=True)
                self.resubmit_at = time.monotonic() + RESUBMIT_SECONDS


def run_to_end(command: Sequence[str], keeper: JobKeeper) -> int:
    with subprocess.Popen(command) as child:
        try:
            while True:
                with suppress(subprocess.TimeoutExpired):
                    status = child.wait(POLL_SECONDS)
                    return status if status >= 0 else 128 - status
                keeper.replace_ended()
        finally:
            child.terminate()


def checked_folder(context: click.Context, option: click.Parameter, folder: Path) -> Path:
    # dask-jobqueue writes paths into the job script unquoted.
    if re.search(r"[^\w@+=:,./-]", str(folder)):
        raise click.BadParameter(f"got {folder}. Give a path with no spaces or shell characters.")
    return folder


@click.command(context_settings={"allow_interspersed_args": False, "show_default": True})
@click.option("--interface", required=True, help="The network interface to listen on, such as ib0.")
@click.option("--worker-interface", help="Its name on the compute nodes, where that differs.")
@click.option(
    "--work-dir",
    required=True,
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    callback=checked_folder,
    help="A folder that every node sees, for the checkpoint, logs and certificate.",
)
@click.option("--jobs", type=click.IntRange(min=1), default=4, help="Worker jobs at a time.")
@click.option("--cores", type=click.IntRange(min=1), default=8, help="Workers in each job.")
@click.option("--memory-per-core", type=click.IntRange(min=1), default=1536, help="In MiB.")
@click.option("--walltime", default="01:00:00", help="Time limit of each worker job.")
@click.option("--queue", help="The partition.")
@click.option("--account", help="The account to charge.")
@click.option("--directive", multiple=True, help="A further #SBATCH option. Repeatable.")
@click.option("--prologue", multiple=True, help="A shell line to start each job. Repeatable.")
@click.option("--timeout", default=3600.0, help="Seconds to wait with no workers.")
@click.option("--dry-run", is_flag=True, help="Print the job script and submit nothing.")
@click.argument("command", nargs=-1, required=True)
def main(
    interface: str,
    work_dir: Path,
    jobs: int,
    timeout: float,
    dry_run: bool,
    command: tuple[str, ...],
    **job: Any,
) -> None:
    """Run `daskmra COMMAND...` on workers that SLURM starts."""
    # Leave by an exception, so that the jobs are cancelled on the way out.
    for stop in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, lambda number, _: sys.exit(128 + number))
    flags = ["--timeout", str(timeout)]
    if command[0] in CHECKPOINTED_COMMANDS:
        flags += ["--checkpoint", str(work_dir / "checkpoint")]

    try:
        work_dir.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="tls-", dir=work_dir) as certificates:
            member = Path(certificates, "run")
            make = [str(HOSTS / "make-certificates.sh"), certificates, member.name]
            subprocess.run(make, check=True, stdout=subprocess.DEVNULL)
            with start_cluster(JobOptions(**job), interface, work_dir / "logs", member) as cluster:
                if dry_run:
                    click.echo(cluster.job_script())
                    return
                keeper = JobKeeper(cluster, jobs)
                click.echo(f"Submitted the worker jobs. They log to {work_dir}/logs.", err=True)
                daskmra = [str(HOSTS / "with-tls.sh"), str(member), sys.executable, "-m", "daskmra"]
                # The user's flags come last, and so override these.
                daskmra += [command[0], "--scheduler", cluster.scheduler_address, *flags]
                sys.exit(run_to_end([*daskmra, *command[1:]], keeper))
    except (OSError, RuntimeError, subprocess.CalledProcessError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
