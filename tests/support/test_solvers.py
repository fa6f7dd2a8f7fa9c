"""No inexact or singular solve passes for exact, and no solver outlives its owner."""

import gc

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from scipy import linalg, sparse

import slod_fenicsx as slod
from slod_fenicsx._coarse import frontal
from slod_fenicsx._coarse.solver import CoarseSolver
from slod_fenicsx._equation.fine_solve import FineSystem
from slod_fenicsx._sources.sources import Source
from slod_fenicsx._support import ownership
from slod_fenicsx._support.linear import PETSC_LU, Solver, create_matrix
from slod_fenicsx._support.refinement import SolverError

from helpers import WORLD, create_pair, create_problem, error_of, integrate, mixed_boundary, side

pytestmark = pytest.mark.parallel

N = 12


def create_transport():
    line = sparse.diags_array([-1.5, 2, -0.5], offsets=[-1, 0, 1], shape=(N, N))
    return sparse.csr_array(sparse.kronsum(line, line))


def create_coarse(options, matrix=None, comm=WORLD, **arguments):
    matrix = create_transport() if matrix is None else matrix
    points = np.column_stack(np.divmod(np.arange(matrix.shape[0]), N))
    return CoarseSolver(comm, matrix / comm.size, options, points, **arguments)


def create_loads(count):
    return np.random.default_rng(0).standard_normal((N * N, count))


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        None,
        {},
        {"ksp_type": "preonly"},
        {"pc_type": "jacobi"},
        {"-PC_type": "jacobi", "ksp_rtol": 1e-11},
        {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_type": "ilu", "ksp_rtol": 1e-9},
    ],
)
def test_every_column_meets_the_tolerance(options, transpose):
    matrix, loads = create_transport(), create_loads(5) * [1, 1e-30, 1e100, 1, 0]
    solutions = create_coarse(options).solve(loads, transpose=transpose)
    residuals = loads - (matrix.T if transpose else matrix) @ solutions
    tolerance = options.get("ksp_rtol", 1e-5) if len(options or {}) else 1e-14
    scales = [1, 1e30, 1e-100, 1, 1]
    lengths = [np.linalg.norm(each * scales, axis=0) for each in (residuals, loads)]
    assert (lengths[0] <= 10 * tolerance * lengths[1]).all()


@pytest.mark.parametrize("columns", [[1], [1, 0], [0, 1e-30, 0, 0]])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 3}, "DIVERGED_(MAX_IT|ITS)"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "true relative residual"),
        ({"ksp_type": "richardson", "ksp_norm_type": "none", "ksp_max_it": 1}, "true relative"),
        ({"pc_type": "jacobi", "ksp_atol": 1e3}, "true relative residual"),
    ],
)
def test_one_poor_column_is_refused(options, cause, columns):
    with pytest.raises(SolverError, match=cause):
        create_coarse(options).solve(create_loads(1) * columns)


def test_a_small_poor_column_does_not_hide_among_large_exact_ones():
    # Jacobi is exact on the first block, and poor on the second.
    matrix = sparse.block_diag([sparse.eye_array(N * N), create_transport()], format="csr")
    loads = linalg.block_diag(create_loads(9), 1e-20 * create_loads(1))
    solver = create_coarse({"ksp_type": "preonly", "pc_type": "jacobi"}, sparse.csr_array(matrix))
    assert solver.solve(loads[:, :9]) == pytest.approx(loads[:, :9])
    with pytest.raises(SolverError, match="true relative residual"):
        solver.solve(loads)


@pytest.mark.parametrize("transpose", [False, True])
def test_a_badly_scaled_matrix_is_solved(transpose):
    left, right = 10 ** np.random.default_rng(1).uniform(-9, 9, (2, N * N, 1))
    matrix = sparse.csr_array(create_transport() * left * right.T)
    expected = create_loads(3) / (left if transpose else right)
    loads = (matrix.T if transpose else matrix) @ expected
    solutions = create_coarse(None, matrix).solve(loads, transpose=transpose)
    assert solutions == pytest.approx(expected, rel=1e-6, abs=0)


def test_options_in_the_database_drop_our_defaults_too():
    database, loads = PETSc.Options("test_"), create_loads(2)
    database["pc_type"] = "ilu"
    try:
        matrix = create_matrix(MPI.COMM_SELF, create_transport())
        with Solver(matrix, PETSC_LU, "test_", {"pc_type": "lu", "ksp_rtol": 1e-8}) as solver:
            assert create_transport() @ solver.solve(loads) == pytest.approx(loads, abs=1e-5)
            assert (solver._ksp.getType(), solver._ksp.getPC().getType()) == ("gmres", "ilu")
        assert database.getAll() == {"pc_type": "ilu"}
    finally:
        del database["pc_type"]


@pytest.mark.parametrize(
    "arguments",
    [
        {"petsc_options": {"pc_type": "ilu"}},
        {"coarse_options": {"ksp_type": "gmres", "pc_type": "ilu" if WORLD.size == 1 else "asm"}},
    ],
)
def test_a_preconditioner_is_used_as_one(arguments):
    problem = create_problem(create_pair(n=5, refinements=2))
    assert error_of(slod.create_space(problem, 3, **arguments)) < 1e-3


def test_tiny_units_meet_no_zero_pivot():
    problem = create_problem(create_pair(n=4, refinements=2), diffusion=1e-15, velocity=(1e-14, 0))
    assert error_of(slod.create_space(problem, 3, backend="submesh")) < 1e-8


def create_vessel(cell_type, reaction):
    meshes = create_pair(cell_type, 4, 2)
    velocity = ufl.as_vector([1, 0.5, 0.2][: meshes.fine.topology.dim])
    closed = [slod.Robin(lambda x: True, -ufl.dot(velocity, ufl.FacetNormal(meshes.fine)), 0)]
    return create_problem(
        meshes, diffusion=0.1, velocity=velocity, reaction=reaction, boundary=closed
    )


@pytest.mark.parametrize("cell_type", ["interval", "triangle", "quadrilateral"])
def test_a_closed_vessel_needs_decay(cell_type):
    with pytest.raises(ValueError, match="no unique solution"):
        create_vessel(cell_type, 0).solve_fine(1)
    u = create_vessel(cell_type, 1e-8).solve_fine(1)
    assert integrate(u * ufl.dx) == pytest.approx(1e8, rel=1e-4)


@pytest.mark.parametrize("f", [1, 0])
def test_a_mode_too_slow_for_the_precision_is_refused(f):
    # Against the flow, u escapes at a rate of e⁻⁵⁰.
    outlet = [slod.Dirichlet(side(0, 1), 0)]
    problem = create_problem(create_pair(n=4), diffusion=0.02, velocity=(1, 0), boundary=outlet)
    with pytest.raises(slod.SLODError, match="singular"):
        problem.solve_fine(f)


@pytest.mark.parametrize("waves", [1, 2])
def test_a_resonant_reaction_is_refused(waves):
    meshes, angle = create_pair(n=4, refinements=2), waves * np.pi / 16
    eigenvalue = 2 * 16**2 * 12 * np.sin(angle / 2) ** 2 / (2 + np.cos(angle))
    resonant, near = (
        create_problem(meshes, diffusion=1, velocity=0, reaction=-eigenvalue * factor)
        for factor in (1, 1 - 1e-9)
    )
    with pytest.raises(slod.SLODError, match="singular"):
        resonant.solve_fine(1)
    x = ufl.SpatialCoordinate(meshes.fine)
    mode = ufl.sin(waves * ufl.pi * x[0]) * ufl.sin(waves * ufl.pi * x[1])
    amplitude = integrate(near.solve_fine(mode) * mode * ufl.dx) / integrate(mode**2 * ufl.dx)
    assert amplitude == pytest.approx(1e9 / eigenvalue, rel=1e-3)


def test_a_fine_system_serves_many_loads_and_data():
    meshes = create_pair(n=3, refinements=2)
    other = [slod.Dirichlet(side(0, 0), -2), slod.Robin(side(0, 1), 0.5, 3)]
    problems = [create_problem(meshes, boundary=each) for each in (mixed_boundary(), other)]
    operator = problems[0]._current_operator()
    with FineSystem(operator) as system:
        for f, problem in enumerate(problems):
            u = system.solve(
                Source("f", f, operator.meshes).assemble(operator),
                problem._equation.boundary.evaluate(),
            )
            assert u.x.array == pytest.approx(problem.solve_fine(f).x.array, abs=1e-12)


def test_spread_solvers_are_freed_once_no_rank_holds_them():
    loads = create_loads(1)
    kept = create_coarse({})
    expected, lingering = kept.solve(loads), []
    for _ in range(60):
        # Each mesh has a communicator of its own, which may go before the solver does.
        comm = WORLD.Dup()
        solver = create_coarse({}, comm=comm)
        solver.cycle = solver
        lingering = [*lingering[-2:], solver] if WORLD.rank == 0 else []
        comm.Free()
        if WORLD.rank == 1:
            gc.collect(0)
    held = max((len(each.entries) for each in ownership._LEDGERS.values()), default=0)
    assert held <= ownership.USUAL_OWNERS + 1
    assert kept.solve(loads) == pytest.approx(expected)


@pytest.mark.parametrize("transpose", [False, True])
def test_a_full_matrix_in_any_units(transpose):
    random, loads = np.random.default_rng(1), create_loads(3)
    matrix, units = random.standard_normal((N * N, N * N)), 10 ** random.uniform(-12, 12, N * N)
    solver = create_coarse(None, sparse.csr_array(matrix * units))
    if transpose:
        assert matrix.T @ solver.solve(units[:, None] * loads, transpose=True) == pytest.approx(
            loads
        )
    else:
        assert matrix * units @ solver.solve(loads) == pytest.approx(loads)
    matrix[:, 3] = 0
    with pytest.raises(SolverError, match="zero pivot"):
        create_coarse(None, sparse.csr_array(matrix))


@pytest.mark.parametrize("is_galerkin", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_the_fronts_solve_any_pattern(is_galerkin, seed, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(frontal, "LEAF_ROWS", int(random.integers(1, 40)))
    size, extras = random.integers(1, 150), random.integers(3)
    points = random.random((size, 1 + seed % 3))
    is_near = np.linalg.norm(points[:, None] - points, axis=2) < random.uniform(0, 0.3, size)
    matrix = np.pad(is_near, (0, extras), constant_values=True) * 1.0
    matrix *= random.standard_normal(matrix.shape)
    if not is_galerkin:  # No pivot is then on the diagonal.
        matrix = matrix[:, random.permutation(len(matrix))]
    factors = frontal.FrontalLU(sparse.csr_array(matrix), points, is_galerkin=is_galerkin)
    for columns in 1, 3:
        loads = random.standard_normal((len(matrix), columns))
        for transpose, product in (False, matrix), (True, matrix.T):
            solutions = factors.solve(loads, transpose=transpose)
            assert product @ solutions == pytest.approx(loads, abs=1e-8)


@pytest.mark.parametrize("diagonal", [0, 1e-200])
def test_pivots_outside_the_fronts_are_found_too(diagonal, monkeypatch):
    monkeypatch.setattr(frontal, "LEAF_ROWS", 1)
    line = sparse.diags_array([-1.5, diagonal, 0.9], offsets=[-1, 0, 1], shape=(N, N))
    loads = create_loads(2)[:N]
    assert line @ create_coarse(None, sparse.csr_array(line)).solve(loads) == pytest.approx(loads)
