"""Run the tests that are marked parallel under mpirun."""

import pytest

from helpers import ROOT, run_python

# MPICH spins while it waits, which is slow on more ranks than cores.
POLITE = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
FOLDERS = sorted({path.parent.name for path in ROOT.glob("tests/*/test_*.py")})

# A path through each part of the package, for make test.
QUICK = {
    "support/test_ranks.py": "test_",
    "online/test_iteration.py": "any_tolerance",
    "time/test_checkpoints.py": "other_ranks",
    "training/test_trained.py": "saves_and_loads or no_work",
}

pytestmark = pytest.mark.timeout(1000)


def run_tests(*arguments, ranks, marks="parallel"):
    command = "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", marks, *arguments
    assert " passed" in run_python(*command, ranks=ranks, timeout=900, **POLITE)


def test_a_sample_on_two_ranks():
    selection = " or ".join(f"({file.split('/')[1]} and ({k}))" for file, k in QUICK.items())
    files = [f"tests/{file}" for file in QUICK]
    run_tests(*files, "-k", selection, ranks=2, marks="parallel and not slow")


@pytest.mark.slow
@pytest.mark.parametrize("folder", FOLDERS)
def test_two_ranks(folder):
    run_tests(f"tests/{folder}", ranks=2)


@pytest.mark.slow
def test_three_ranks():
    files = "support/test_ranks.py", "meshes/test_meshes.py", "files/test_output.py"
    run_tests(*(f"tests/{file}" for file in files), ranks=3)


@pytest.mark.sweep(1)
@pytest.mark.parametrize("communicator", ["COMM_WORLD", "COMM_SELF"])
def test_a_cold_cache_and_a_warning_that_prints_once(communicator, tmp_path):
    script = f"""import slod_fenicsx as slod
from mpi4py import MPI
problem, source = slod.create_example("constant_2d", 8, 16, comm=MPI.{communicator})
slod.create_space(problem, 1, backend="submesh", selection="weighted").solve(source)"""
    output = run_python("-c", script, ranks=2, XDG_CACHE_HOME=str(tmp_path))
    assert list(tmp_path.glob("fenics/*.so"))
    assert output.count("LocalizationWarning") == (1 if communicator == "COMM_WORLD" else 2)
