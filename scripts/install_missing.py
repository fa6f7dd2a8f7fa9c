"""Install what this Python lacks of the project's dependencies and of one extra, and no more."""

import re
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def requirements(extra: str) -> Iterator[str]:
    """Yield an extra's requirements, and those of the extras that it includes."""
    for requirement in PROJECT["optional-dependencies"][extra]:
        included = re.fullmatch(rf"{PROJECT['name']}\[(\w+)\]", requirement)
        yield from requirements(included[1]) if included else [requirement]


# Look for the module, as conda and source builds of Gmsh leave no record for pip.
missing = [
    requirement
    for requirement in [*PROJECT["dependencies"], *requirements(sys.argv[1])]
    if find_spec(re.split("[<>=]", requirement)[0].replace("-l", "l").replace("-", "_")) is None
]
if missing:
    print(f"Installing {', '.join(missing)} for {sys.executable}", flush=True)
    if subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing]):
        sys.exit(f"slod_fenicsx: pip failed. Install {', '.join(missing)} yourself, and retry.")
