"""deploy/slurm, with its job scripts run for real by the stand-ins in slurm_stand_in/."""

import os
import shlex
import signal
from contextlib import suppress
from pathlib import Path

import click
import dask
import psutil
import pytest
from click.testing import CliRunner

from tests.deploy.support import DEPLOY, PATIENCE, listening_hosts, needs_openssl, run, wait_for

pytest.importorskip("dask_jobqueue")
from deploy.slurm import launch

pytestmark = needs_openssl
REQUEUE = ("bash", DEPLOY / "slurm" / "requeue.sbatch")
LOOPBACK = next(
    name
    for name, addresses in psutil.net_if_addrs().items()
    if any(a.address == "127.0.0.1" for a in addresses)
)


class Queue:
    def __init__(self, folder):
        self.folder = folder

    def lines(self, name):
        file = self.folder / name
        return file.read_text().splitlines() if file.exists() else []

    def set(self, name, on=True):
        (self.folder / name).touch() if on else (self.folder / name).unlink()


@pytest.fixture(autouse=True)
def queue(tmp_path, monkeypatch):
    queue = Queue(tmp_path / "queue")
    queue.folder.mkdir()
    monkeypatch.setenv("QUEUE", str(queue.folder))
    monkeypatch.setenv("PATH", str(Path(__file__).parent / "slurm_stand_in"), prepend=os.pathsep)
    yield queue
    for job in set(queue.lines("submitted")) - set(queue.lines("cancelled")):
        with suppress(ProcessLookupError):
            os.killpg(int(job), signal.SIGKILL)


@pytest.fixture
def launch_flags(tmp_path):
    return ["--interface", LOOPBACK, "--work-dir", str(tmp_path / "work")]


@pytest.fixture
def launcher(launch_flags):
    """Run launch.py in this process, and give it back its signal handlers afterwards."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}

    def invoke(*arguments, status=0):
        arguments = [*launch_flags, *map(str, arguments)]
        result = CliRunner().invoke(launch.main, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    yield invoke
    for number, handler in handlers.items():
        signal.signal(number, handler)


def test_the_job_script(launcher, queue):
    site = {"job-extra-directives": ["--qos=site"], "job-script-prologue": ["module load site"]}
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in site.items()}):
        script = launcher(
            *("--cores=4", "--memory-per-core=512", "--walltime=02:00:00", "--queue=short"),
            *("--account=lab", "--directive=--constraint=ib", "--prologue=module load mine"),
            *("--worker-interface=ib0", "--dry-run", "estimate", "observations.zarr"),
        )
    *lines, command = script.strip().splitlines()
    asked = {line.removeprefix("#SBATCH ") for line in lines if line.startswith("#SBATCH ")}
    assert asked >= {"--cpus-per-task=4", "--mem=2G", "-t 02:00:00", "-p short", "-A lab"}
    assert asked >= {"--qos=site", "--constraint=ib"}
    assert lines[-2:] == ["module load site", "module load mine"]

    # Read the command as the worker itself will.
    from distributed.cli.dask_worker import main as worker

    given, left_over, _ = worker.make_parser(click.Context(worker)).parse_args(
        shlex.split(command)[3:]
    )
    assert not left_over
    assert given["scheduler"].startswith("tls://127.0.0.1:")
    assert given["interface"] == "ib0"
    assert all(given[name] for name in ("tls_ca_file", "tls_cert", "tls_key"))
    assert (given["n_workers"], given["nthreads"], given["memory_limit"]) == ("4", "1", "512.00MiB")
    assert (given["lifetime"], given["lifetime_stagger"]) == ("6750s", "150s")
    assert not queue.lines("submitted")


@pytest.mark.parametrize(
    ("walltime", "seconds"),
    [
        ("1", 60),
        ("10:30", 630),
        ("01:10:30", 4230),
        ("2-3", 183600),
        ("2-3:10", 184200),
        ("2-3:10:30", 184230),
    ],
)
def test_workers_leave_before_the_walltime_but_use_half_of_it(walltime, seconds):
    assert launch.walltime_seconds(walltime) == seconds
    lifetime, stagger = map(dask.utils.parse_timedelta, launch.retirement_flags(walltime)[1::2])
    assert seconds / 2 <= lifetime - stagger < lifetime + stagger <= seconds - 15


@pytest.mark.parametrize("walltime", ["", "0", "0:59", "1h", "1:2:3:4", "UNLIMITED"])
def test_a_bad_walltime_is_refused(walltime):
    with pytest.raises(click.BadParameter, match="a minute or more"):
        launch.walltime_seconds(walltime)


def test_a_work_folder_that_would_break_the_job_script_is_refused(launcher, tmp_path):
    assert "no spaces" in launcher("--work-dir", tmp_path / "a b", "estimate", status=2)


def test_a_refusal_by_sbatch_is_passed_on(launcher, queue):
    queue.set("full")
    assert "QOSMaxSubmitJobPerUserLimit" in launcher("estimate", "x.zarr", status=1)


@pytest.mark.slow
def test_a_run_out_of_time_cancels_its_jobs_and_finishes_after_the_requeue(
    launcher, launch_flags, queue, processes, data, tmp_path
):
    output, work = tmp_path / "summary.zarr", tmp_path / "work"
    arguments = ("--jobs=1", "--cores=1", "summarize", data.store, "-o", output)
    batch = processes.start(
        *REQUEUE, DEPLOY / "slurm" / "launch.py", *launch_flags, *arguments, SLURM_JOB_ID="77"
    )
    wait_for(lambda: queue.lines("submitted"))
    assert processes.listening_hosts() == {"127.0.0.1"}
    batch.send_signal(signal.SIGUSR1)
    batch.wait(PATIENCE)
    assert queue.lines("controlled") == ["requeue 77"]
    assert queue.lines("cancelled") == queue.lines("submitted")
    assert not output.exists()

    queue.set("open")
    launcher(*arguments)
    data.check(output)
    assert any((work / "checkpoint").iterdir())
    assert len(queue.lines("submitted")) == 2
    assert queue.lines("cancelled") == queue.lines("submitted")
    assert not list(work.rglob("*.pem"))


def test_a_job_that_ends_is_replaced_once_even_if_sbatch_refuses_at_first(queue, tmp_path, capsys):
    run(DEPLOY / "hosts" / "make-certificates.sh", tmp_path, "run")
    job = launch.JobOptions(2, 1024, "01:00:00", None, None, (), ())
    queue.set("open")
    with launch.start_cluster(job, LOOPBACK, tmp_path / "logs", tmp_path / "run") as cluster:
        keeper = launch.JobKeeper(cluster, jobs=1)

        def submitted_after_polling():
            for _ in range(3):
                keeper.replace_ended()
            return queue.lines("submitted")

        wait_for(lambda: len(cluster.scheduler.workers) == 2)
        [first] = submitted_after_polling()
        assert listening_hosts(int(first)) == {"127.0.0.1"}

        queue.set("open", False)
        queue.set("full")
        os.killpg(int(first), signal.SIGKILL)
        wait_for(lambda: not cluster.scheduler.workers)
        assert submitted_after_polling() == [first]
        assert capsys.readouterr().err.count("QOSMaxSubmitJobPerUserLimit") == 1

        queue.set("full", False)
        keeper.resubmit_at = 0
        # The new job waits in the queue, and is not taken for one that has ended.
        assert len(submitted_after_polling()) == 2
        assert queue.lines("cancelled") == [first]


@pytest.mark.parametrize("status", [0, 3])
def test_a_command_that_ends_by_itself_is_not_requeued(queue, status):
    run(*REQUEUE, "sh", "-c", f"exit {status}", status=status)
    assert not queue.lines("controlled")


def test_requeues_are_limited(queue):
    out_of_time = ("sh", "-c", "kill -USR1 $PPID; exec sleep 300")
    done = run(*REQUEUE, *out_of_time, status=1, SLURM_JOB_ID="77", SLURM_RESTART_COUNT="10")
    assert "Submit again" in done.stderr
    assert not queue.lines("controlled")
