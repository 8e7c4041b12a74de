"""A scheduler and a worker, started by the scripts in deploy/hosts, with mutual TLS."""

import os
import socket
import ssl
import stat
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from distributed.cli.dask_worker import main as dask_worker

from tests.deploy.support import DEPLOY, PATIENCE, Processes, needs_openssl, run

HOSTS = DEPLOY / "hosts"
MAKE = HOSTS / "make-certificates.sh"
pytestmark = needs_openssl


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    certificates = folder / "with a space"
    run(MAKE, certificates)
    with Processes(folder) as processes:
        address, _ = processes.start_scheduler(HOSTS / "scheduler.sh", certificates / "scheduler")
        yield SimpleNamespace(address=address, certificates=certificates, processes=processes)


def greeting(cluster, *, member=None, encrypted=True):
    """The first byte that the scheduler sends to a new connection; none if it hangs up."""
    url = urlsplit(cluster.address)
    context = ssl.create_default_context(cafile=cluster.certificates / "client" / "ca.pem")
    context.check_hostname = False
    if member is not None:
        context.load_cert_chain(member / "cert.pem", member / "key.pem")
    with socket.create_connection((url.hostname, url.port), timeout=PATIENCE) as plain:
        try:
            if not encrypted:
                plain.sendall(bytes(16))
                return plain.recv(1)
            with context.wrap_socket(plain) as secured:
                return secured.recv(1)
        except ssl.SSLCertVerificationError:
            raise  # Our refusal of the scheduler, not its refusal of us.
        except (ssl.SSLError, ConnectionError):
            return b""


@pytest.mark.slow
def test_a_run_gives_numpys_answer_and_listens_only_on_loopback(cluster, data, tmp_path):
    assert cluster.address.startswith("tls://")
    worker = (HOSTS / "worker.sh", cluster.certificates / "worker", cluster.address)
    cluster.processes.start(*worker, "--nworkers=1")
    client = (HOSTS / "with-tls.sh", cluster.certificates / "client", "daskmra")
    output = tmp_path / "summary.zarr"
    run(*client, "summarize", data.store, "-o", output, "--scheduler", cluster.address)
    data.check(output)
    assert cluster.processes.listening_hosts() == {"127.0.0.1"}


def test_a_member_added_later_is_admitted(cluster):
    run(MAKE, cluster.certificates, "laptop")
    assert greeting(cluster, member=cluster.certificates / "laptop")


def test_a_client_with_no_certificate_is_turned_away(cluster):
    assert not greeting(cluster)


def test_a_client_from_another_authority_is_turned_away(cluster, tmp_path):
    run(MAKE, tmp_path, "client")
    assert not greeting(cluster, member=tmp_path / "client")


def test_plain_tcp_is_turned_away(cluster):
    # 0x15 begins a TLS alert, which some versions of OpenSSL send before hanging up.
    assert greeting(cluster, encrypted=False) in (b"", b"\x15")


def test_a_member_will_not_speak_plain_tcp(cluster):
    variable = "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"
    with_tls = (HOSTS / "with-tls.sh", cluster.certificates / "client")
    assert run(*with_tls, "printenv", variable, **{variable: "False"}).stdout == "True\n"


def test_keys_are_private_and_the_authoritys_stays_behind(tmp_path):
    run(MAKE, tmp_path, "node", DAYS="2")
    files = {str(path.relative_to(tmp_path)): path for path in tmp_path.rglob("*.*")}
    assert set(files) == {
        *("authority/cert.pem", "authority/key.pem"),
        *("node/ca.pem", "node/cert.pem", "node/key.pem"),
    }
    assert {stat.S_IMODE(path.stat().st_mode) for path in files.values()} == {0o600}
    assert files["node/key.pem"].read_text() != files["authority/key.pem"].read_text()
    valid_in = ("openssl", "x509", "-in", files["node/cert.pem"], "-noout", "-checkend")
    run(*valid_in, 86400)
    run(*valid_in, 3 * 86400, status=1)


@pytest.mark.parametrize(
    ("name", "message"),
    [("worker", "exists"), ("authority", "cannot be a name"), ("../up", "cannot be a name")],
)
def test_a_bad_name_changes_nothing(tmp_path, name, message):
    run(MAKE, tmp_path / "certificates")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.pem")}
    assert message in run(MAKE, tmp_path / "certificates", "new", name, status=1).stderr
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.pem")} == before


@pytest.mark.parametrize(
    ("script", "flags", "listens_on"),
    [
        ("scheduler.sh", [], ["--host", "127.0.0.1"]),
        ("scheduler.sh", ["--interface", "ib0"], ["--interface", "ib0"]),
        ("worker.sh", ["tls://head:8786", "--host=node"], ["--host=node"]),
        ("worker.sh", ["tls://head:8786"], None),
    ],
)
def test_another_address_must_be_asked_for(
    cluster, tmp_path, monkeypatch, script, flags, listens_on
):
    # echo stands in for dask, so that nothing is started on these addresses.
    (tmp_path / "dask").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "dask").chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    command = (HOSTS / script, cluster.certificates / "worker", *flags)
    if listens_on is None:
        assert "give --host" in run(*command, status=2).stderr
    else:
        assert run(*command).stdout.split()[-len(listens_on) :] == listens_on


@pytest.mark.parametrize(
    ("gib", "flags", "n_workers"), [(1.5, [], 1), (3, ["--nworkers", "1", "--nworkers=3"], 3)]
)
def test_workers_share_all_the_memory(cluster, tmp_path, monkeypatch, gib, flags, n_workers):
    (tmp_path / "dask").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "dask").chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    # Dask reads this limit as it reads a container's.
    limited = ("bash", "-c", f'ulimit -m {round(gib * 2**20)} && exec "$@"', "-")
    worker = (HOSTS / "worker.sh", cluster.certificates / "worker", cluster.address)
    words = run(*limited, *worker, *flags).stdout.split()
    given = dask_worker.make_context("worker", words[1:]).params
    assert int(given["n_workers"]) == n_workers
    assert float(given["memory_limit"]) == pytest.approx(1 / n_workers, rel=1e-5)


def test_a_folder_with_no_certificate_runs_nothing(tmp_path):
    done = run(HOSTS / "with-tls.sh", tmp_path, "echo", "ran", status=1)
    assert "ca.pem" in done.stderr
    assert not done.stdout
