"""--scheduler takes its certificates from Dask's settings, and says when it is turned away."""

import dask
import pytest
import zarr
from distributed import LocalCluster, Security

import daskmra
from tests.reduction.truth import assert_summarizes, noise


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Two self-signed certificates, as settings and as files; the cluster trusts only "ours"."""
    folder = tmp_path_factory.mktemp("keys")
    made = {name: Security.temporary() for name in ("ours", "foreign")}
    for name, security in made.items():
        (folder / f"{name}.crt").write_text(security.tls_client_cert)
        (folder / f"{name}.key").write_text(security.tls_client_key)
    return made["ours"], folder


@pytest.fixture(scope="module")
def address(keys):
    local = {"protocol": "tls", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, security=keys[0], **local) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def summarize(cli, keys, tmp_path):
    zarr.create_array(tmp_path / "rows.zarr", data=noise(9, 8))

    def run(address, trusted=None, own=None, status=1):
        files = {
            "ca-file": f"{trusted}.crt",
            "client.cert": f"{own}.crt",
            "client.key": f"{own}.key",
        }
        settings = {f"distributed.comm.tls.{k}": str(keys[1] / v) for k, v in files.items() if own}
        flags = ["-o", tmp_path / "summary.nc", "--scheduler", address, "--timeout", 60]
        with dask.config.set(settings):
            return cli("summarize", tmp_path / "rows.zarr", *flags, status=status).stderr

    return run


def test_a_trusted_client_is_served(summarize, address, tmp_path):
    summarize(address, trusted="ours", own="ours", status=0)
    assert_summarizes(daskmra.load(tmp_path / "summary.nc"), noise(9, 8))


@pytest.mark.parametrize(
    ("scheme", "trusted", "own", "message"),
    [
        ("tls", None, None, "needs a client certificate"),
        ("tls", "ours", "absent", "Cannot load the TLS certificates"),
        ("tls", "ours", "foreign", "turned the TLS connection away, or is not trusted"),
        ("tls", "foreign", "ours", "turned the TLS connection away, or is not trusted"),
        ("tcp", None, None, "turned the connection away"),
    ],
)
def test_other_clients_are_told_what_to_set(summarize, address, scheme, trusted, own, message):
    said = summarize(address.replace("tls", scheme), trusted, own)
    assert message in said
    assert "DASK_DISTRIBUTED__COMM__TLS__CA_FILE" in said
