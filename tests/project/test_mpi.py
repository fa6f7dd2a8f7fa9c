"""Run the tests that are marked parallel under mpirun."""

import itertools

import pytest

from helpers import run_python

PYTEST = ["-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "parallel"]
# MPICH spins while it waits, which is slow on more ranks than cores.
POLITE = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}

# In parts, so that each stays well within the time limit on a slow machine.
PARTS = {
    "time": "test_time or test_state",
    "sources": "test_demos or test_degrees or test_sources",
    "3D": "hedron or gmsh",
    "problems": "test_conditions or test_conservative or test_curved or test_values",
    "files": "test_fingerprint or test_full_disk or test_output or test_storage",
    "rest": "test_",
}


@pytest.mark.parametrize("part", PARTS)
def test_two_ranks(part):
    earlier = itertools.takewhile(lambda name: name != part, PARTS)
    selection = " and not ".join(f"({PARTS[name]})" for name in [part, *earlier])
    assert " passed" in run_python(*PYTEST, "-k", selection, ranks=2, **POLITE)


def test_three_ranks():
    files = ["tests/test_ranks.py", "tests/test_meshes.py", "tests/test_output.py"]
    assert " passed" in run_python(*PYTEST, *files, ranks=3, **POLITE)


@pytest.mark.parametrize("communicator", ["COMM_WORLD", "COMM_SELF"])
def test_a_cold_cache_and_a_warning_that_prints_once(communicator, tmp_path):
    script = f"""import slod_fenicsx as slod
from mpi4py import MPI
problem, source = slod.create_example("constant_2d", 8, 16, comm=MPI.{communicator})
slod.create_space(problem, 1, backend="submesh", selection="weighted").solve(source)"""
    output = run_python("-c", script, ranks=2, XDG_CACHE_HOME=str(tmp_path))
    assert list(tmp_path.glob("fenics/*.so"))
    assert output.count("LocalizationWarning") == (1 if communicator == "COMM_WORLD" else 2)
