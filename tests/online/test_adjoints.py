"""The transposed iteration: the probes, and outputs to a tolerance."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import slod_fenicsx as slod
from slod_fenicsx._equation.sampled_operator import SampledOperator
from slod_fenicsx._iteration.schwarz import Schwarz
from slod_fenicsx._online.solution import Solution
from slod_fenicsx._sources.sources import Source

from helpers import (
    CELL_TYPES,
    WORLD,
    cellwise,
    create_pair,
    create_problem,
    create_variable,
    error_of,
    relative_error,
    rough_values,
    side,
)
from stepping_helpers import hill

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning"),
]


def poor_space(cell_type="triangle", **changes):
    n = 2 if cell_type.endswith("hedron") else 5
    return slod.create_space(create_variable(cell_type=cell_type, n=n, **changes), 1)


def read(problem, f, **outputs):
    return problem.create_stepper(1, problem.solve_fine(f)).prepare_outputs(**outputs)()


def test_the_transposed_local_solves_are_the_transpose():
    model = poor_space()._model
    cells, schwarz = model.operator.cells, Schwarz(model.interiors)
    noise = np.random.default_rng(WORLD.rank).normal(size=(2, len(cells.own), cells.width, 3))
    x, y = map(cells.add_up, noise)

    def products(first, second):
        return WORLD.allreduce(np.einsum("cn,cni,cnj->ij", cells.fractions, first, second))

    expected = products(y, schwarz.apply(x))
    assert products(schwarz.apply(y, transposed=True), x) == pytest.approx(expected, rel=1e-9)


def test_a_probe_takes_the_residual_to_its_load_times_the_error():
    space = poor_space(boundary=None)
    model, meshes = space._model, space._meshes
    load = model.read(Source("f", hill, meshes))
    solution, probes = Solution(model, load), model.probes
    error = meshes.blocks.split(space.problem.solve_fine(hill)) - solution.blocks
    expected = model.seminorm.sketch(error)[:12]
    found = WORLD.allreduce(probes.test(load.blocks)) - model.errors @ solution.coefficients[:, 0]
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)


def test_cells_that_cannot_matter_are_left_out_of_the_estimate():
    space = slod.create_space(create_problem(create_pair(n=8)), 1, degree=2)
    load = space._model.read(Source("f", lambda x: hill(x, 0.03), space._meshes))
    rough = Solution(space._model, load, precision=1e-2).error
    assert 0 < WORLD.allreduce(space._model.probes._blocks[1].sum()) < 32
    assert rough == pytest.approx(Solution(space._model, load).error, abs=1e-3)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.sweep(2)
def test_outputs_meet_a_tolerance_however_poor_the_basis(cell_type):
    space = poor_space(cell_type)
    problem, dim = space.problem, space.problem.meshes.fine.topology.dim
    v, random = ufl.TestFunction(problem.function_space), np.random.default_rng(0)
    points = np.vstack([random.uniform(0.1, 0.9, (13, dim)), np.zeros(dim)])
    wanted = {"points": points, "functionals": [v * ufl.dx]}
    outputs, values = space.prepare_outputs(**wanted, tolerance=1e-9), rough_values(problem.meshes)
    rough = cellwise(problem.meshes.coarse, values)
    assert outputs(values) == pytest.approx(read(problem, rough, **wanted), abs=1e-8)
    for f in 1, hill, [slod.PointSource(points[:2] + 0.01), v.dx(0) * ufl.dx], rough:
        assert outputs(f) == pytest.approx(read(problem, f, **wanted), rel=1e-8, abs=1e-8)


def test_outputs_of_any_source_are_those_of_its_solution():
    space, points = poor_space(), [(0.3, 0.6), (0.8, 0.2)]
    outputs = space.prepare_outputs(points=points)
    for f in 2, hill, slod.PointSource([(0.4, 0.4)]):
        expected = space.problem.create_stepper(1, space.solve(f)).prepare_outputs(points=points)()
        assert outputs(f) == pytest.approx(expected, rel=1e-9)


def test_outputs_to_a_tolerance_follow_parameters_and_boundary_values():
    meshes, points = create_pair(n=4, refinements=2), [(0.3, 0.6), (0.8, 0.2)]
    eps, wall = fem.Constant(meshes.fine, 0.05), fem.Constant(meshes.fine, 0.0)
    problem = create_problem(meshes, diffusion=eps, boundary=[slod.Dirichlet(lambda x: True, wall)])
    family = slod.create_space(problem, 1).train(parameters={eps: (0.01, 0.1)}, modes=1)
    outputs = family.prepare_outputs(points=points, tolerance=1e-9)
    for eps.value, wall.value in (0.05, 1), (0.01, 2):
        assert outputs(hill) == pytest.approx(read(problem, hill, points=points), rel=1e-8)


def test_a_tolerance_for_outputs_is_checked():
    space = poor_space()
    with pytest.raises(ValueError, match=r"tolerance.*-1"):
        space.prepare_outputs(points=[(0.5, 0.5)], tolerance=-1)
    with pytest.raises(slod.ToleranceError, match="tolerance=1e-30") as failure:
        space.prepare_outputs(points=[(0.5, 0.5)], tolerance=1e-30)
    assert (failure.value.space, failure.value.reached < 1e-12) == (space, True)


@pytest.mark.parametrize("size", [1e-170, 1e150])
def test_a_tolerance_holds_for_a_source_of_any_size(size):
    space = poor_space(boundary=None)
    u = space.solve(lambda x: size * np.sin(25 * x[0]), tolerance=1e-6)
    u.x.array[:] /= size
    expected = space.problem.solve_fine(lambda x: np.sin(25 * x[0]))
    assert relative_error(space.problem, u, expected) < 1e-6


def test_the_selection_needs_no_weights_from_the_equation(monkeypatch):
    def error():
        return error_of(slod.create_space(create_variable(n=6, refinements=3), 1, degree=2))

    known = error()
    monkeypatch.setattr(SampledOperator, "flux_weights", None)
    assert known != error() < 10 * known


def test_estimating_the_fine_error_leaves_a_numpy_coefficient_as_it_was_sampled():
    meshes, peaks = create_pair(n=4), []
    for estimates in False, True:
        level, reaction = [0.1], fem.Constant(meshes.fine, 0.0)
        problem = create_problem(
            meshes, diffusion=lambda x, level=level: level[0] + 0 * x[0], reaction=reaction
        )
        space, level[0] = slod.create_space(problem, 1, degree=2), 1.0
        if estimates:
            space.estimate_fine_error(1)
        reaction.value = 1e-9
        peaks.append(slod.compute_norms(problem, problem.solve_fine(1)).l2)
    assert peaks[0] == pytest.approx(peaks[1], rel=1e-12)


@pytest.mark.parametrize("offset", [1e5, 1e6])
def test_a_large_offset_hides_no_error(offset):
    def measured(value):
        inlet = [slod.Dirichlet(side(0, 0), value)]
        problem = create_problem(create_pair(n=4), diffusion=0.05, boundary=inlet)
        space = slod.create_space(problem, 1, degree=2)
        return space.estimate_error(lambda x: 10 * hill(x, 0.02), measured=True).total

    assert measured(offset) == pytest.approx(measured(0), rel=0.1)


@pytest.mark.parallel
def test_the_probes_take_few_steps_on_stretched_cells(caplog):
    shape, corners = mesh.CellType.quadrilateral, [(0, 0), (1, 0.01)]
    meshes = slod.create_mesh_pair(mesh.create_rectangle(WORLD, corners, (12, 12), shape), 3)
    ends = [slod.Dirichlet(lambda x: abs(x[0] - 0.5) > 0.5 - 1e-9, 0)]
    problem = slod.ConvectionDiffusion(meshes, diffusion=1e-2, velocity=(0.8, 0.6), boundary=ends)
    with caplog.at_level("INFO", "slod_fenicsx"):
        space = slod.create_space(problem, 1, degree=2)
    steps = [each.args[0] for each in caplog.records if "adjoint solves" in each.msg]
    assert 0 < WORLD.bcast(steps)[0] < 8
    assert space.estimate_error(lambda x: np.sin(3 * x[0])).total < 1e-4
