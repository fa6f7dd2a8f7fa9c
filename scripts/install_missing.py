"""Install what this Python lacks, or has in a wrong version, of the dependencies and one extra."""

import operator
import re
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]

# Where a module's name is not its package's with underscores.
MODULES = {"import-linter": "importlinter"}

COMPARISONS = {">=": operator.ge, "<": operator.lt, "==": operator.eq}


def requirements(extra: str) -> Iterator[str]:
    """Yield an extra's requirements, and those of the extras that it includes."""
    for requirement in PROJECT["optional-dependencies"][extra]:
        included = re.fullmatch(rf"{PROJECT['name']}\[(\w+)\]", requirement)
        yield from requirements(included[1]) if included else [requirement]


def find_version(package: str) -> str | None:
    """Return the installed version, which is "" if unknown, or None if the package is missing."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        # Conda and source builds of Gmsh leave no record for pip.
        module = MODULES.get(package, package.replace("-", "_"))
        if find_spec(module) is None:
            return None
    try:
        return getattr(import_module(module), "__version__", "")
    except (ImportError, OSError):
        return ""


def release(version: str) -> list[int]:
    """Return a version's three leading numbers, with zeros for those left out."""
    numbers = re.findall(r"\d+", re.split(r"[^\d.]", version)[0])
    return [*map(int, numbers), 0, 0, 0][:3]


def is_met(requirement: str) -> bool:
    """Say whether a package is installed, in a version that the requirement allows."""
    version = find_version(re.split("[<>=]", requirement)[0])
    if not version:
        return version is not None
    bounds = re.findall(r"([<>=]+)([^,]+)", requirement)
    return all(COMPARISONS[sign](release(version), release(bound)) for sign, bound in bounds)


def install_missing(extra: str) -> None:
    """Have pip install the requirements that are not met, and no others."""
    wanted = [*PROJECT["dependencies"], *requirements(extra)]
    if missing := [requirement for requirement in wanted if not is_met(requirement)]:
        print(f"Installing {', '.join(missing)} for {sys.executable}", flush=True)
        if subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing]):
            sys.exit(f"slod_fenicsx: pip failed. Install {', '.join(missing)} yourself, and retry.")


if __name__ == "__main__":
    install_missing(sys.argv[1])
