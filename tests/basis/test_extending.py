"""The names for those who extend the method: the basis, a patch, and a selection of one's own."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from scipy import sparse

import slod_fenicsx as slod

from helpers import (
    BACKENDS,
    OBLIQUE,
    WORLD,
    create_pair,
    create_problem,
    create_variable,
    error_of,
    own_midpoints,
    relative_error,
)

pytestmark = pytest.mark.parallel


def least_flux(patch):
    """Return the sources that have least flux for their parts on the centre."""
    m = len(patch.eigenvalues) // len(patch.cells)
    damping = 1 / (patch.eigenvalues + (1e-10 * patch.eigenvalues[-1] or 1))
    on_centre = patch.eigenvectors[m * patch.centre : m * (patch.centre + 1)]
    return (patch.eigenvectors * damping) @ on_centre.T


def all_midpoints(problem):
    return np.concatenate(WORLD.allgather(own_midpoints(problem.meshes.coarse)))


@pytest.fixture(scope="module")
def problem():
    return create_problem(create_pair(n=6, refinements=2), diffusion=0.05)


@pytest.mark.parametrize(("degree", "element_degree"), [(0, 1), (1, 2)])
def test_the_solution_is_galerkins_for_the_basis_matrix(problem, degree, element_degree):
    problem = create_problem(problem.meshes, diffusion=0.05, element_degree=element_degree)
    space, functions = slod.create_space(problem, 2, degree=degree), problem.function_space
    basis, u, own = space.basis_matrix(), space.solve(1), functions.dofmap.index_map.size_local
    assert isinstance(basis, sparse.sparray)
    assert basis.shape == (own, space.dimension)
    whole, values = np.vstack(WORLD.allgather(basis.toarray())), WORLD.allgather(u.x.array[:own])
    _, (distance,), *_ = np.linalg.lstsq(whole, np.concatenate(values))
    assert distance < 1e-20
    form = ufl.action(problem.bilinear_form, u) - ufl.TestFunction(functions) * ufl.dx
    residual = fem.assemble_vector(fem.form(form))
    residual.scatter_reverse(la.InsertMode.add)
    assert np.abs(WORLD.allreduce(basis.T @ residual.array[:own])).max() < 1e-13


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_patch_agrees_with_plain_dolfinx(problem, backend):
    patch = slod.create_space(problem, 2, backend=backend).solve_patch((0.45, 0.45), 1)
    midpoints, functions = all_midpoints(problem)[patch.cells], patch.responses[0].function_space
    assert midpoints[patch.centre] == pytest.approx([5 / 12, 5 / 12, 0])
    assert (patch.mesh.comm.size, len(patch.responses)) == (1, 9)

    u, v = ufl.TrialFunction(functions), ufl.TestFunction(functions)
    source = fem.Function(fem.functionspace(patch.mesh, ("DG", 0)))
    a = (0.05 * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.Dx(u, 0) * OBLIQUE[0] * v) * ufl.dx
    a += ufl.Dx(u, 1) * OBLIQUE[1] * v * ufl.dx
    matrix = fem.assemble_matrix(fem.form(a)).to_scipy()
    load, mass = fem.form(source * v * ufl.dx), fem.assemble_vector(fem.form(v * ufl.ds)).array
    rim, fluxes = mass > 1e-12, []
    for midpoint, response in zip(midpoints, patch.responses, strict=True):
        source.interpolate(lambda x, c=midpoint: 6.0 * (np.abs(x.T - c).max(axis=1) < 1 / 12))
        residual = matrix @ response.x.array - fem.assemble_vector(load).array
        assert not response.x.array[rim].any()
        assert np.abs(residual[~rim]).max() < 1e-14
        fluxes.append(residual[rim] / 0.05)
    gram = (fluxes / mass[rim]) @ np.transpose(fluxes)
    assert patch.gram == pytest.approx(gram, abs=1e-12)
    vectors = patch.eigenvectors
    assert vectors.T @ gram @ vectors == pytest.approx(np.diag(patch.eigenvalues), abs=1e-12)
    assert all((each == vectors).all() for each in WORLD.allgather(vectors))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_rules_sources_become_the_basis(backend):
    problem, seen = create_variable(n=3), {}

    def rule(patch):
        seen[int(patch.cells[patch.centre])] = patch.gram
        return -7 * least_flux(patch)

    space = slod.create_space(problem, 1, degree=1, selection=rule, backend=backend)
    assert (space.selection, WORLD.allreduce(len(seen))) == ("custom", 18)
    patch = space.solve_patch(4)
    assert seen.get(4, patch.gram) == pytest.approx(patch.gram, abs=1e-9)
    # The cell's second function is the response to the rule's second column.
    expected = np.column_stack([each.x.array for each in patch.responses]) @ least_flux(patch)[:, 1]
    found = np.concatenate(WORLD.allgather(space.basis_function(4, 1).x.array))
    scale = np.linalg.norm(least_flux(patch)[:, 1])
    assert np.abs(found).max() == pytest.approx(np.abs(expected).max() / scale, rel=1e-8)


def test_a_rule_sees_each_of_many_congruent_patches_on_its_submesh():
    problem, seen = create_problem(create_pair("interval", 520, 1)), []

    def rule(patch):
        seen.append(patch.mesh.geometry.x[:, 0].mean())
        return patch.eigenvectors[:, 0] if len(patch.cells) == 3 else np.eye(2)[patch.centre]

    slod.create_space(problem, 1, selection=rule)
    assert len(np.unique(np.concatenate(WORLD.allgather(seen)))) == 520


def test_such_a_space_lives_on_without_its_rule(problem, folder):
    space = slod.create_space(problem, 1, degree=1, selection=least_flux, tolerance=1e-2)
    assert space.layers > 1
    assert error_of(space) < 1e-2
    space.save(folder / "space.h5")
    stepper = space.create_stepper(0.5)
    stepper.step(1)
    stepper.save(folder / "run.h5")
    loaded = slod.load_space(folder / "space.h5", problem)
    assert loaded.selection == "custom"
    assert relative_error(problem, loaded.solve(1), space.solve(1)) < 1e-10
    resumed = loaded.load_stepper(folder / "run.h5")
    for each in stepper, resumed:
        each.step(1)
    assert relative_error(problem, resumed.solution(), stepper.solution()) < 1e-10
    trained = loaded.train(dt=0.5, modes=1)
    assert len(trained.solve_patch((0.45, 0.45), 1).responses) == 9 * 4


@pytest.mark.parametrize(
    ("spoil", "kind", "message"),
    [
        (lambda columns: 1 / 0, ValueError, "selection raised ZeroDivisionError.* for cell 5"),
        (lambda columns: np.linalg.inv(columns), ValueError, "selection raised LinAlgError"),
        (lambda columns: columns.T, ValueError, r"selection for cell 5 .* shape \(\d+, 3\)"),
        (lambda columns: columns / 0, ValueError, "selection for cell 5 must be finite"),
        (lambda columns: None, TypeError, "selection for cell 5 must hold real numbers"),
        (lambda columns: columns[:, [0, 1, 1]], slod.SingularBasisError, "selection.*rank 2"),
        (lambda columns: 0 * columns, slod.SingularBasisError, "selection.*rank 0"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*encountered in divide")
def test_a_rule_that_fails_on_one_cell_fails_on_every_rank(problem, spoil, kind, message):
    def rule(patch):
        return spoil(least_flux(patch)) if patch.cells[patch.centre] == 5 else least_flux(patch)

    with pytest.raises(kind, match=message):
        slod.create_space(problem, 1, degree=1, selection=rule)


def test_sources_that_depend_on_those_of_other_cells_are_refused(problem):
    with pytest.raises(slod.SingularBasisError, match="selection"):
        slod.create_space(problem, 4, selection=lambda patch: np.ones(len(patch.cells)))
    with pytest.raises(ValueError, match="selection must be one of"):
        slod.create_space(problem, selection="custom")
