"""What only shows on several ranks. test_mpi.py starts them."""

from mpi4py import MPI

import numpy as np
import pytest
import threadpoolctl
import ufl
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx._selection import global_rule

from helpers import (
    BACKENDS,
    METHODS,
    WORLD,
    create_pair,
    create_problem,
    create_unstructured,
    error_of,
    mixed_boundary,
    rough_source,
    rough_values,
    swirl,
)

pytestmark = [pytest.mark.parallel, pytest.mark.skipif(WORLD.size == 1, reason="needs mpirun")]


def create_flow(comm):
    """Return a problem whose coefficients are distributed Functions, on both meshes."""
    meshes = slod.create_mesh_pair(create_unstructured(7, comm=comm), 2)
    velocity = fem.Function(fem.functionspace(meshes.fine, ("Lagrange", 1, (2,))))
    velocity.interpolate(lambda x: [1 + x[1], np.sin(4 * x[0])])
    diffusion = 0.05 + 0.02 * rough_source(meshes)
    return create_problem(meshes, diffusion=diffusion, velocity=velocity, boundary=mixed_boundary())


def summarize(problem, **options):
    """Return some values of each method's solution, and the localization errors."""
    space, f = slod.create_space(problem, 2, **options), rough_source(problem.meshes, 3)
    norms = [slod.compute_norms(problem, space.solve(f, method)).h1 for method in METHODS]
    return np.array(norms), np.array([error_of(space, f, method) for method in METHODS])


@pytest.mark.filterwarnings("ignore::slod_fenicsx.LocalizationWarning")
@pytest.mark.parametrize(
    "options", [{}, {"backend": "submesh"}, {"selection": "weighted"}], ids=str
)
def test_ranks_agree_with_one_and_repeat_exactly(options):
    norms, errors = summarize(create_flow(WORLD), **options)
    serial_norms, serial_errors = summarize(create_flow(MPI.COMM_SELF), **options)
    assert (errors < 3 * serial_errors).all()
    assert (np.abs(norms / serial_norms - 1) < serial_errors).all()
    assert np.array_equal(summarize(create_flow(WORLD), **options)[0], norms)


def test_a_split_communicator(folder):
    comm = WORLD.Split(WORLD.rank == 0)
    # The two groups do different work, so any use of the world would hang.
    for layers in [2] if WORLD.rank == 0 else [3, 2]:
        problem = create_flow(comm)
        space = slod.create_space(problem, layers)
        path = folder / f"group_{WORLD.rank == 0}"
        space.save(path.with_suffix(".h5"))
        assert error_of(slod.load_space(path.with_suffix(".h5"), problem)) < 1e-2
        fields = [space.estimate_error(1).indicator, space.basis_function(0)]
        slod.write_vtk(path.with_suffix(".pvd"), slod.solve_supg(problem, 1), *fields)
        slod.plot.field(slod.solve_ideal(problem, 1), path.with_suffix(".png"))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("selection", ["global", "weighted"])
def test_ranks_that_own_no_cell(backend, selection, folder):
    meshes = create_pair(n=1)
    assert 0 in WORLD.allgather(len(meshes.parent_cells))
    problem = create_problem(meshes, velocity=swirl(meshes), boundary=mixed_boundary())
    space = slod.create_space(problem, 1, backend=backend, selection=selection)
    space.save(folder / "space.h5")
    space = slod.load_space(folder / "space.h5", problem, coarse_options={})
    for method in METHODS:
        assert error_of(space, lambda x: 2, method) < 1e-10
    assert space.estimate_error(lambda x: x[0]).localization < 1e-10
    assert space.riesz_constant == pytest.approx(1)
    assert len(space.patch_eigenvalues(0)) == 1
    assert space.solve_means(rough_values(meshes)).shape == rough_values(meshes).shape
    assert space.prepare_outputs(points=[(0, 0)])(rough_values(meshes)) == pytest.approx(1)
    slod.write_vtk(folder / "u.pvd", slod.solve_fem(problem, 1), space.basis_source(0))
    slod.plot.basis_function(space, 0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_patches_reach_beyond_the_next_rank(backend):
    meshes = create_pair("interval", 2 * WORLD.size + 4, 4)
    problem = create_problem(meshes, velocity=swirl(meshes), boundary=mixed_boundary())
    assert error_of(slod.create_space(problem, 4, backend=backend), rough_source(meshes)) < 1e-8


def test_a_fault_on_one_rank_raises_on_all():
    meshes, is_last = create_pair(), WORLD.rank == WORLD.size - 1
    with pytest.raises(ValueError, match="diffusion must be positive"):
        create_problem(meshes, diffusion=lambda x: -1 if is_last else 1)
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        create_problem(meshes, reaction=lambda x: 1 / (not is_last))
    with pytest.raises(ValueError, match="diffusion must be the same on every rank"):
        create_problem(meshes, diffusion=1 + is_last)
    with pytest.raises(ValueError, match="layers must be the same on every rank"):
        slod.create_space(create_problem(meshes), 1 + is_last)
    space = slod.create_space(create_problem(meshes))
    with pytest.raises(ValueError, match="values must have shape"):
        space.solve_means(rough_values(meshes)[is_last:])
    with pytest.raises(ValueError, match="f must be finite"):
        space.solve(np.nan if is_last else 1)
    assert error_of(space) < 1e-2


def test_forms_that_need_ghost_cells_are_refused():
    space = slod.create_space(create_problem(create_pair("interval")))
    v = ufl.TestFunction(space.problem.function_space)
    for form in v * ufl.ds, v("+") * ufl.dS:
        with pytest.raises(ValueError, match="ghost cells"):
            space.prepare_outputs(functionals=[form])
    u = ufl.TrialFunction(space.problem.function_space)
    for form in u * v * ufl.ds, u("+") * v("+") * ufl.dS:
        for name, mass in ("a", u * v * ufl.dx), ("mass", form):
            with pytest.raises(ValueError, match=f"ranks {name} must.*ghost cells"):
                slod.VariationalProblem(form if name == "a" else u * v * ufl.dx, mass=mass)


def test_blas_takes_one_thread(monkeypatch):
    seen, decompose = set(), global_rule.decompose

    def spy(derivatives):
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        seen.update(pool["num_threads"] for pool in pools)
        return decompose(derivatives)

    monkeypatch.setattr(global_rule, "decompose", spy)
    with threadpoolctl.threadpool_limits(2):
        slod.create_space(create_problem())
    assert seen == {1}


@pytest.mark.skipif(WORLD.size != 2, reason="slow on more ranks than cores")
@pytest.mark.slow
def test_communicators_last():
    # The reaction makes it coercive, so that not every solve iterates.
    problem = create_problem(
        create_pair(n=4, refinements=1), reaction=99, boundary=mixed_boundary()
    )
    spaces = [slod.create_space(problem, backend=BACKENDS[i % 2]) for i in range(50)]
    solutions = [spaces[i % 50].solve(i) for i in range(3000)]
    assert np.array_equal(solutions[-1].x.array, spaces[-1].solve(2999).x.array)

    meshes = create_pair("interval", 5002, 1)
    problem = create_problem(meshes, velocity=swirl(meshes))
    assert error_of(slod.create_space(problem, 1, backend="submesh")) < 1e-4
