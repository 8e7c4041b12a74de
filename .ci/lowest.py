"""Print constraints that pin each package that users install to its bound in pyproject.toml.

The lowest versions that resolve are not enough: a test tool can raise one unnoticed. With these
pins, the install gives the bound itself or fails.
"""

import re
import sys
import tomllib
from pathlib import Path


def pin(requirement: str) -> str:
    bound = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)(?:,[^;]*)?", requirement)
    if not bound:
        sys.exit(f"{requirement!r} in pyproject.toml has no lower bound: write it as name>=version")
    return "{}=={}".format(*bound.groups())


def main() -> None:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    oldest = project["requires-python"].removeprefix(">=")
    running = "{}.{}".format(*sys.version_info)
    if running != oldest:
        sys.exit(f"The lowest Python is {oldest}, not {running}: add PYTHON=python{oldest}")

    extras = project["optional-dependencies"]
    [everything] = extras["all"]
    requirements = list(project["dependencies"])
    for extra in re.findall(r"[\w-]+", everything.removeprefix(project["name"])):
        requirements += extras[extra]
    print(*map(pin, requirements), sep="\n")


if __name__ == "__main__":
    main()
