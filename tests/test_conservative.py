"""The conservative form, against the balance of mass and closed forms."""

import pytest
import ufl

import slod_fenicsx as slod

from helpers import CELL_TYPES, create_pair, create_problem, distort, side

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_linear_solution_is_reproduced_with_supg(cell_type):
    meshes = create_pair(cell_type, 2, 1, move=distort)
    x, dim = ufl.SpatialCoordinate(meshes.fine), meshes.fine.topology.dim
    exact, b = 1 + 2 * x[0], ufl.as_vector([1 + each for each in x])
    boundary = [slod.Dirichlet(side(0, 0), 1), slod.Robin(side(0, 1), 1, 3 + 2e-3)]
    for velocity in b, lambda x: 1 + x[:dim]:
        problem = create_problem(
            meshes, diffusion=1e-3, velocity=velocity, boundary=boundary, conservative=True
        )
        u = problem.solve_fine(2 * b[0] + dim * exact)
        points = problem.function_space.tabulate_dof_coordinates()
        assert u.x.array == pytest.approx(1 + 2 * points[:, 0], abs=1e-10)
