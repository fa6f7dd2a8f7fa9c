"""The versions that the package asks for, and what it says of others."""

import re
import runpy

import numpy as np
import pytest

from helpers import ROOT, run_python


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(ROOT / "scripts" / "install_missing.py"))


def test_a_requirement_is_met_by_its_versions_alone(script):
    is_met, (major, minor, _) = script["is_met"], script["release"](np.__version__)
    assert is_met(f"numpy>={major}.{minor},<{major}.{minor + 1}")
    assert is_met(f"numpy>={major - 1}.100")
    assert not is_met(f"numpy>={major}.{minor + 10}")
    assert not is_met(f"numpy>=1,<{major}.{minor}")
    assert not is_met("no-such-package>=1")


def test_a_module_with_no_record_gives_its_own_version(script, tmp_path, monkeypatch):
    (tmp_path / "built_locally.py").write_text('__version__ = "4.11.1rc2"')
    monkeypatch.syspath_prepend(tmp_path)
    assert script["is_met"]("built-locally>=4.9")
    assert not script["is_met"]("built-locally>=4.12")


def test_conda_has_the_same_floors(script):
    listed = (ROOT / "environment.yml").read_text().replace("-base", "").replace("python-", "")
    wanted = {*script["PROJECT"]["dependencies"], *script["requirements"]("test")}
    assert wanted <= set(re.findall(r"- (\S+)", listed))


@pytest.mark.parametrize(("version", "is_tested"), [("0.11.2", True), ("0.12.0.dev0", False)])
@pytest.mark.sweep(1)
def test_an_untested_dolfinx_is_named(version, is_tested):
    output = run_python(
        "-c",
        f"from mpi4py import MPI; import dolfinx; dolfinx.__version__ = {version!r}\n"
        "import slod_fenicsx",
    )
    assert (f"tested with DOLFINx 0.11 only, and found version {version}" in output) != is_tested
