import itertools

from mpi4py import MPI

import pytest


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


@pytest.fixture(scope="session")
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh does not load ({error}); docs/install.md lists its libraries")
    return gmsh


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark all cases of a sweep as slow, but for a few that are evenly spread."""
    for _, group in itertools.groupby(items, lambda item: item.nodeid.split("[")[0]):
        cases = list(group)
        if sweep := cases[0].get_closest_marker("sweep"):
            (count,) = sweep.args
            quick = {index * len(cases) // count for index in range(count)}
            for index in set(range(len(cases))) - quick:
                cases[index].add_marker("slow")


def pytest_runtest_logreport(report):
    """A rank that fails alone would leave the others waiting, so it ends them all."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\nRank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}", flush=True)
        MPI.COMM_WORLD.Abort(1)
