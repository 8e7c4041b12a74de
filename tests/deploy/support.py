"""Helpers for running the recipes' commands as real processes."""

import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from distributed import Client

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
# Only stops a hang: no test depends on how long anything takes.
PATIENCE = 300

needs_openssl = pytest.mark.skipif(
    not (shutil.which("bash") and shutil.which("openssl")), reason="needs bash and openssl"
)


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)
    return value


def run(*command, status=0, **environment):
    done = subprocess.run(
        [str(word) for word in command],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == status, done.stderr
    return done


def substituted(command, replacements):
    for old, new in replacements.items():
        command = [word.replace(old, new) for word in command]
    return command


def memory_limits(address):
    """Each worker's limit in bytes, once there is a worker."""
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(1, PATIENCE)
        return [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()]


def listening_hosts(*pids):
    """The addresses on which these processes and their descendants accept connections."""
    hosts = set()
    for parent in map(psutil.Process, pids):
        for process in (parent, *parent.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                hosts |= {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"}
    return hosts


class Processes:
    """Starts commands in the background, and kills them and their descendants on leaving."""

    def __init__(self, folder):
        self.folder = folder
        self.started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()

    def start(self, *command, **environment):
        process = subprocess.Popen(
            [str(word) for word in command],
            env=os.environ | environment,
            cwd=self.folder,
            start_new_session=True,
        )
        self.started.append(process)
        return process

    def start_scheduler(self, *command, **environment):
        """Start `command` on free ports, and return its address and its HTTP server's URL."""
        file = self.folder / "scheduler.json"
        process = self.start(*command, "--port=0", f"--scheduler-file={file}", **environment)

        def announcement():
            assert process.poll() is None, "the scheduler ended"
            with suppress(FileNotFoundError, ValueError):
                return json.loads(file.read_text())

        found = wait_for(announcement)
        return found["address"], f"http://127.0.0.1:{found['services']['dashboard']}"

    def listening_hosts(self):
        return listening_hosts(*(process.pid for process in self.started))
