"""Unlike data are told apart, in congruence and in saved spaces, and alike data are not."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh

import slod_fenicsx as slod
from slod_fenicsx._support.arrays import digest_up_to_rounding

from helpers import (
    WORLD,
    create_cells,
    create_pair,
    create_problem,
    create_triangles,
    error_of,
    side,
)

pytestmark = pytest.mark.parallel


def in_pillar(x, axis):
    return abs(x[axis] * 4 % 1 - 0.5) < 0.25


def beside_a_penalty(name, weak):
    """Return a problem in which every coarse cell has huge values next to ``weak(x)``."""

    def value(x):
        return np.where(in_pillar(x, 0) & in_pillar(x, 1), 1e16, weak(x))

    def on_wall(x):
        return np.where(in_pillar(x, 0), 1e16, weak(x))

    arguments = {
        "reaction": {"reaction": value},
        "diffusion": {"diffusion": lambda x: np.minimum(value(x), 1e13), "velocity": 0},
        "robin": {"boundary": [slod.Robin(side(1, 0), on_wall, 0)]},
        "velocity": {"velocity": lambda x: (np.minimum(value(x), 1e13), 0 * x[0])},
    }
    return create_problem(create_pair(n=4, refinements=2), **{"diffusion": 0.1} | arguments[name])


@pytest.mark.parametrize("name", ["reaction", "robin"])
def test_a_penalty_does_not_make_cells_congruent(name):
    problem = beside_a_penalty(name, lambda x: 100 * x[0] ** 2)
    assert error_of(slod.create_space(problem, 3)) < 1e-8


def test_digests_see_small_values_and_not_rounding():
    def differ(first, second):
        return digest_up_to_rounding(np.array(first)) != digest_up_to_rounding(np.array(second))

    assert differ([[1e20, 1e20], [1.0, 1.0]], [[1e20, 1e20], [1.0, 1 + 1e-9]])
    assert differ([[1.0, 0, 1e-20]], [[1.0, 0, 2e-20]])
    assert differ([[1.0, 0, 1e-20]], [[1.0, 1e-20, 0]])
    assert differ([[np.diag([1, 1e-14])]] * 2, [[np.diag([1, 2e-14])]] * 2)
    assert not differ([[0, 0], [0.3, 0], [0, 0.3]], [[0, 0], [0.1 + 0.2, 1e-17], [-1e-17, 0.3]])
    assert not differ([[[1, 0.0]]] * 2, [[[1, 3e-16]]] * 2)


@pytest.mark.parametrize("name", ["reaction", "diffusion", "robin", "velocity"])
def test_a_penalty_hides_no_change_from_a_saved_space(name, folder):
    def create(weak):
        return beside_a_penalty(name, lambda x: weak + 0 * x[0])

    slod.create_space(create(1), 3).save(folder / "space.h5")
    assert slod.load_space(folder / "space.h5", create(1)).dimension == 16
    with pytest.raises(ValueError, match=f"(?i)another .*{name}"):
        slod.load_space(folder / "space.h5", create(1.01))


def create_slit(length, comm=WORLD, twins_first=False, n=4):
    """Return a problem on the unit square with a thin wall that rises from the middle of y = 0."""
    points = np.mgrid[0 : n + 1, 0 : n + 1].reshape(2, -1).T / n
    corners = (n + 1) * np.arange(n)[:, None] + np.arange(n)
    cells = corners.reshape(-1, 1) + np.array([0, n + 1, 1, n + 2])
    on_wall = np.flatnonzero((points[:, 0] == 0.5) & (points[:, 1] < length))
    twins = np.arange(len(points))
    twins[on_wall] = len(points) + np.arange(len(on_wall))
    moved = (points[cells].mean(axis=1)[:, 0] > 0.5) != twins_first
    cells[moved], points = twins[cells[moved]], np.vstack([points, points[on_wall]])
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    order = slice(None, None, -1 if twins_first else 1)
    coarse = create_cells(points, cells[order], element, comm)
    ends = [slod.Dirichlet(side(0, 0), 0), slod.Dirichlet(side(0, 1), 0)]
    return create_problem(slod.create_mesh_pair(coarse, 2), diffusion=0.2, boundary=ends)


@pytest.mark.parametrize(("saved", "other"), [(0, 0.7), (0.7, 0), (0.7, 0.4)])
def test_a_wall_is_part_of_the_mesh(saved, other, folder):
    slod.create_space(create_slit(saved), 3).save(folder / "space.h5")
    renumbered = create_slit(saved, MPI.COMM_SELF, twins_first=True)
    assert error_of(slod.load_space(folder / "space.h5", renumbered)) < 1e-8
    with pytest.raises(ValueError, match="another coarse mesh, whose cells are joined"):
        slod.load_space(folder / "space.h5", create_slit(other))


@pytest.mark.parametrize("size", [1000, 10])
def test_map_coordinates_blur_no_more_than_they_must(size, folder):
    corner = np.array([512345.6, 5012345.6])

    def create(comm, jitter=0.0, speed=1.0, stretch=0.0):
        coarse = mesh.create_rectangle(comm, [corner, corner + size + stretch], (5, 5))
        meshes = slod.create_mesh_pair(coarse, 2)
        b = fem.Function(fem.functionspace(meshes.fine, ("Lagrange", 2, (2,))))
        b.interpolate(lambda x: (speed + 0 * x[0], np.sin(6 * (x[1] + jitter - corner[1]) / size)))
        return create_problem(meshes, diffusion=size / 20, velocity=b)

    path = folder / f"{WORLD.rank}.h5"
    slod.create_space(create(MPI.COMM_SELF)).save(path)
    WORLD.barrier()
    loaded = slod.load_space(folder / "0.h5", create(WORLD, jitter=np.spacing(corner[1])))
    assert error_of(loaded) < 0.01
    with pytest.raises(ValueError, match="another velocity"):
        slod.load_space(folder / "0.h5", create(WORLD, speed=1.00001))
    with pytest.raises(ValueError, match="another coarse mesh"):
        slod.load_space(folder / "0.h5", create(WORLD, stretch=1e-6))


def test_the_conservative_form_is_another_problem(folder):
    meshes = create_pair(n=3, refinements=1)
    plain, conservative = (create_problem(meshes, conservative=each) for each in (False, True))
    slod.create_space(plain).save(folder / "space.h5")
    with pytest.raises(ValueError, match="the other value of conservative"):
        slod.load_space(folder / "space.h5", conservative)


def test_a_curved_edge_is_part_of_the_mesh(folder):
    def create(bulge):
        points = np.array([[0, 0], [1, 0], [0, 1], [0.5 + bulge] * 2, [0, 0.5], [0.5, 0]])
        coarse = create_triangles(points, [range(6)], degree=2)
        return create_problem(slod.create_mesh_pair(coarse, 2))

    slod.create_space(create(0.1)).save(folder / "space.h5")
    assert error_of(slod.load_space(folder / "space.h5", create(0.1))) < 1e-10
    for bulge in 0, -0.1, 0.1 + 1e-8:
        with pytest.raises(ValueError, match="curved differently"):
            slod.load_space(folder / "space.h5", create(bulge))
