"""A write that runs out of room raises on every rank, and leaves the old files as they were."""

import errno
import resource

import numpy as np
import pytest

import slod_fenicsx as slod

from helpers import WORLD, create_pair, create_problem
from limits import lowered_limit

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def space():
    return slod.create_space(create_problem(create_pair(n=6, refinements=3)))


def snapshot(folder):
    WORLD.barrier()
    contents = {file.name: file.read_bytes() for file in folder.iterdir()}
    WORLD.barrier()
    return contents


def assert_harmless_failure(write, folder, room, where=True):
    before = snapshot(folder)
    with (
        pytest.raises(OSError, match="cannot write to path") as caught,
        lowered_limit(resource.RLIMIT_FSIZE, room, where),
    ):
        write()
    assert caught.value.errno == errno.EFBIG
    assert snapshot(folder) == before


def test_saving_fails_cleanly_at_any_point(space, folder):
    path, expected = folder / "space.h5", space.solve(1).x.array
    space.save(path)
    size = path.stat().st_size
    for room in [0, 50, 3000, *np.linspace(0.02, 0.98, 12) * size, size - 1]:
        assert_harmless_failure(lambda: space.save(path), folder, room)
    assert_harmless_failure(lambda: space.save(path), folder, 100, WORLD.rank == WORLD.size - 1)
    assert np.array_equal(space.solve(1).x.array, expected)
    space.save(path)
    assert slod.load_space(path, space.problem).solve(1).x.array == pytest.approx(expected)


@pytest.mark.parametrize("time", [None, 0.5, 2])
@pytest.mark.parametrize("stem", ["old", "new"])
def test_a_failed_dataset_leaves_the_series(space, stem, time, folder):
    u, other = space.solve(1), space.solve(2)
    for earlier in 0, 1:
        slod.write_vtk(folder / "old.pvd", u, time=earlier)
    size = (folder / f"old_p{WORLD.rank}_000000.vtu").stat().st_size
    for room in 0, size // 2, size - 1:
        for rank in range(WORLD.size):
            assert_harmless_failure(
                lambda: slod.write_vtk(folder / f"{stem}.pvd", other, time=time),
                folder,
                room,
                rank == WORLD.rank,
            )


def test_a_failed_picture_leaves_the_old_one(space, folder):
    u = space.solve(1)
    slod.plot.field(u, folder / "u")
    assert list(snapshot(folder)) == ["u.png"]
    assert_harmless_failure(lambda: slod.plot.field(u, folder / "u.png"), folder, 2000)
