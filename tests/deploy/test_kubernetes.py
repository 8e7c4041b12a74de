"""deploy/kubernetes, against the operator's schemas and with its pods' commands run directly."""

import json
import os
import subprocess
import sys
import zipfile
from urllib.request import ProxyHandler, build_opener

import jsonschema
import pytest
import yaml
from dask.utils import parse_bytes

from tests.deploy.support import DEPLOY, PATIENCE, memory_limits, substituted, wait_for

OPERATOR_VERSION = "2026.3.0"
LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def manifests():
    files = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
    found = [m for file in files for m in yaml.load_all(file.read_text(), LOADER)]
    # Through JSON, so that parts that YAML's anchors share become separate objects.
    return {manifest["kind"]: manifest for manifest in json.loads(json.dumps(found))}


def cluster_spec(manifest):
    spec = manifest["spec"]
    return spec["cluster"]["spec"] if manifest["kind"] == "DaskJob" else spec


def container(role):
    [only] = role["spec"]["containers"]
    return only


def strict(schema):
    """Refuse the fields that a schema does not name, as `kubectl apply` does."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {name: strict(s) for name, s in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    if "items" in schema:
        schema["items"] = strict(schema["items"])
    return schema


@pytest.fixture(scope="session")
def operator_wheel(request, tmp_path_factory):
    """Downloaded once and not installed, which spares its Kubernetes client libraries."""
    cache = getattr(request.config, "cache", None)
    scratch = tmp_path_factory.mktemp("operator")
    name = f"dask_kubernetes-{OPERATOR_VERSION}-py3-none-any.whl"
    wheel = (cache.mkdir("operator") if cache else scratch) / name
    if not wheel.exists():
        download = [sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary=:all:"]
        download += ["--retries=1", f"--dest={scratch}", f"dask-kubernetes=={OPERATOR_VERSION}"]
        if subprocess.run(download, timeout=PATIENCE).returncode:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"pip cannot download {name}")
        # Moved into place whole, because other test processes may be looking for it.
        partial = wheel.with_suffix(f".{os.getpid()}")
        partial.write_bytes((scratch / name).read_bytes())
        partial.replace(wheel)
    return wheel


@pytest.fixture(scope="session")
def schemas(operator_wheel):
    schemas = {}
    with zipfile.ZipFile(operator_wheel) as wheel:
        for name in (name for name in wheel.namelist() if "/crds/" in name):
            crd = yaml.load(wheel.read(name), LOADER)["spec"]
            [version] = crd["versions"]
            schema = strict(version["schema"]["openAPIV3Schema"])
            # The API server, not the CRD, defines these three.
            schema["properties"] |= {
                "apiVersion": {"const": f"{crd['group']}/{version['name']}"},
                "kind": {},
                "metadata": strict(
                    {"required": ["name"], "properties": {"name": {}, "labels": {}}}
                ),
            }
            schemas[crd["names"]["kind"]] = schema
    return schemas


def errors(instance, schema):
    return [e.message for e in jsonschema.Draft7Validator(schema).iter_errors(instance)]


@pytest.mark.parametrize("kind", ["DaskJob", "DaskCluster", "DaskAutoscaler"])
def test_the_operators_schema_accepts_the_manifest(schemas, kind):
    assert errors(manifests()[kind], schemas[kind]) == []


def test_the_client_is_a_valid_pod(schemas):
    pod = schemas["DaskJob"]["properties"]["spec"]["properties"]["job"]
    assert errors(manifests()["Job"]["spec"]["template"], pod) == []


@pytest.mark.parametrize(
    ("kind", "damage", "message"),
    [
        ("DaskJob", lambda m: m["spec"].pop("cluster"), "'cluster' is a required"),
        ("DaskJob", lambda m: container(m["spec"]["job"]).update(arg=[]), "'arg' was unexpected"),
        ("DaskJob", lambda m: m.update(apiVersion="kubernetes.dask.org/v2"), "was expected"),
        ("DaskCluster", lambda m: m["spec"]["worker"].update(replicas="2"), "not of type"),
        ("DaskCluster", lambda m: m["spec"]["worker"].update(replica=2), "was unexpected"),
        ("DaskAutoscaler", lambda m: m["spec"].update(max=3), "'max' was unexpected"),
    ],
)
def test_the_operators_schema_rejects_a_broken_manifest(schemas, kind, damage, message):
    manifest = manifests()[kind]
    damage(manifest)
    [error] = errors(manifest, schemas[kind])
    assert message in error


@pytest.mark.parametrize("kind", ["DaskJob", "DaskCluster"])
def test_what_the_operator_needs_and_no_schema_says(kind):
    manifest = manifests()[kind]
    scheduler, worker = (cluster_spec(manifest)[role] for role in ("scheduler", "worker"))
    assert scheduler["service"]["selector"] == {
        "dask.org/cluster-name": manifest["metadata"]["name"],
        "dask.org/component": "scheduler",
    }
    ports = {"tcp-comm": 8786, "http-dashboard": 8787}
    assert {p["name"]: p["containerPort"] for p in container(scheduler)["ports"]} == ports
    assert scheduler["service"]["ports"] == [
        {"name": name, "port": port, "targetPort": name} for name, port in ports.items()
    ]
    assert {"--port=8786", "--dashboard-address=0.0.0.0:8787"} <= set(container(scheduler)["args"])
    assert "restartPolicy" not in scheduler["spec"] | worker["spec"]


def test_the_manifests_fit_together():
    found = manifests()
    name, client = found["DaskCluster"]["metadata"]["name"], found["Job"]["spec"]["template"]
    assert found["DaskAutoscaler"]["spec"]["cluster"] == name
    assert f"--scheduler=tcp://{name}-scheduler:8786" in container(client)["args"]
    assert found["DaskJob"]["spec"]["job"]["spec"]["restartPolicy"] == "Never"
    policy = found["NetworkPolicy"]["spec"]
    assert policy["ingress"][0] == {"from": [{"podSelector": policy["podSelector"]}]}
    for labelled in (found["DaskJob"], found["DaskCluster"], client):
        assert labelled["metadata"]["labels"] == policy["podSelector"]["matchLabels"]


def test_the_pods_commands_run_and_answer_the_operator(processes, run_client, data):
    found = manifests()
    scheduler, worker = (
        container(found["DaskCluster"]["spec"][r]) for r in ("scheduler", "worker")
    )
    # The DaskJob's cluster has the same commands, so one run serves for both.
    assert container(cluster_spec(found["DaskJob"])["scheduler"])["args"] == scheduler["args"]
    assert container(cluster_spec(found["DaskJob"])["worker"]) == worker

    address, http = processes.start_scheduler(
        *substituted(scheduler["args"], {"0.0.0.0": "127.0.0.1", ":8787": ":0"}),
        **{variable["name"]: variable["value"] for variable in scheduler["env"]},
    )
    from_operator = {"$(DASK_SCHEDULER_ADDRESS)": address, "$(DASK_WORKER_NAME)": "w-1"}
    processes.start(*substituted(worker["args"], {"0.0.0.0": "127.0.0.1"} | from_operator))

    def ask(path, body=None):
        with build_opener(ProxyHandler({})).open(http + path, body, PATIENCE) as response:
            return response.read()

    wait_for(lambda: json.loads(ask("/api/v1/get_workers"))["num_workers"])
    assert memory_limits(address) == [parse_bytes(worker["resources"]["limits"]["memory"])]
    assert ask(scheduler["readinessProbe"]["httpGet"]["path"]) == b"ok"
    for client in (found["DaskJob"]["spec"]["job"], found["Job"]["spec"]["template"]):
        run_client(container(client)["args"], address)
        (data.folder / "estimate.nc").unlink()
    assert processes.listening_hosts() == {"127.0.0.1"}

    # The two calls by which the operator scales.
    wait_for(lambda: json.loads(ask("/api/v1/adaptive_target")) == {"workers": 0})
    retired = json.loads(ask("/api/v1/retire_workers", b'{"n": 1}'))
    assert [info["name"] for info in retired.values()] == ["w-1"]
