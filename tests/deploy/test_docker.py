"""deploy/docker, as far as it can be checked with no Docker engine."""

import json
import tomllib

import pytest
import yaml
from check_jsonschema import main as check_jsonschema
from click.testing import CliRunner
from dask.utils import parse_bytes

from tests.deploy.support import DEPLOY, ROOT, memory_limits, substituted

DOCKERFILE = DEPLOY / "docker" / "Dockerfile"
COMPOSE = DEPLOY / "docker" / "compose.yaml"


def instructions(keyword):
    lines = DOCKERFILE.read_text().replace("\\\n", " ").splitlines()
    return [line.split()[1:] for line in lines if line.startswith(f"{keyword} ")]


def services():
    return yaml.safe_load(COMPOSE.read_text())["services"]


def validate(file):
    return CliRunner().invoke(check_jsonschema, ["--builtin-schema=vendor.compose-spec", str(file)])


def test_the_image_runs_as_a_numbered_user_who_is_not_root():
    final_stage = DOCKERFILE.read_text().rpartition("\nFROM ")[2]
    [[user]] = instructions("USER")
    assert f"\nUSER {user}\n" in final_stage
    assert all(int(number) > 0 for number in user.split(":"))
    assert {service["user"] for service in services().values()} == {f"${{RUN_AS:-{user}}}"}


def test_the_build_gets_what_the_package_needs_and_nothing_else():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project, wheel = settings["project"], settings["tool"]["hatch"]["build"]["targets"]["wheel"]
    needed = {"pyproject.toml", project["readme"], *project["license-files"], *wheel["packages"]}
    copies = [words for words in instructions("COPY") if not words[0].startswith("--from")]
    assert {source for words in copies for source in words[:-1]} == needed

    patterns = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in patterns
    assert {pattern[1:] for pattern in patterns if pattern.startswith("!")} == needed

    arguments = dict(words[0].split("=") for words in instructions("ARG"))
    assert set(arguments["EXTRAS"].split(",")) <= set(project["optional-dependencies"])
    assert (
        f"Programming Language :: Python :: {arguments['PYTHON_VERSION']}" in project["classifiers"]
    )


def test_the_compose_schema_accepts_the_file():
    result = validate(COMPOSE)
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize("damage", [{"comand": []}, {"cap_drop": 1}])
def test_the_compose_schema_rejects_a_broken_file(tmp_path, damage):
    file = tmp_path / "compose.json"
    file.write_text(json.dumps({"services": {"worker": services()["worker"] | damage}}))
    result = validate(file)
    assert result.exit_code == 1
    assert next(iter(damage)) in result.output


def test_the_services_share_one_private_loopback():
    scheduler, worker, client = (services()[name] for name in ("scheduler", "worker", "client"))
    assert not {"ports", "network_mode"} & set(scheduler)
    assert worker["network_mode"] == client["network_mode"] == "service:scheduler"
    assert "--port=8786" in scheduler["command"]
    assert "--scheduler=tcp://127.0.0.1:8786" in client["command"]
    build = scheduler["build"]
    assert (COMPOSE.parent / build["context"] / build["dockerfile"]).samefile(DOCKERFILE)


def test_the_services_commands_run(processes, run_client):
    commands = {name: service["command"] for name, service in services().items()}
    address, _ = processes.start_scheduler(*substituted(commands["scheduler"], {":8787": ":0"}))
    processes.start(*substituted(commands["worker"], {"tcp://127.0.0.1:8786": address}))
    run_client(commands["client"], address)
    # Docker's M is a MiB.
    allowed = services()["worker"]["deploy"]["resources"]["limits"]["memory"]
    assert memory_limits(address) == [parse_bytes(f"{allowed}iB")]
    assert processes.listening_hosts() == {"127.0.0.1"}
