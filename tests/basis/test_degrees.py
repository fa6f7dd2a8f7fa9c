"""Polynomial sources: their accuracy on easy and hard problems, and all that takes a degree."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import slod_fenicsx as slod

from flows import create_flow, create_graded_wall, create_thin_channel, smooth_source
from helpers import (
    BACKENDS,
    CELL_TYPES,
    METHODS,
    WORLD,
    cell_means,
    create_pair,
    create_problem,
    create_unstructured,
    distort,
    error_of,
    integrate,
    mixed_boundary,
    own_midpoints,
    relative_error,
    rough_values,
    side,
    swirl,
)


@pytest.fixture(scope="module")
def squares():
    return create_pair(n=16, refinements=4)


def rough_polynomials(space):
    g = fem.Function(space.source_space)
    g.interpolate(lambda x: np.sin(40 * x[0] + 31 * x[1] + 17 * x[2]))
    return g


@pytest.mark.parametrize(
    ("flow", "diffusion", "degree", "layers", "bound"),
    [
        ("rotating", 2**-7, 2, 1, 2e-4),
        ("rotating", 2**-7, 3, 1, 5e-6),
        ("oblique", 1e-8, 2, 2, 1e-3),
        ("rotating", 1e-6, 2, 2, 1e-3),
        ("along the mesh", 1e-5, 2, 2, 1e-3),
        ("closed", 1e-3, 2, 2, 1e-3),
        ("closed", 1e-5, 2, 2, 1e-2),
        ("oblique", ((1, 0), (0, 1e-3)), 2, 1, 1e-4),
    ],
)
@pytest.mark.sweep(2)
def test_a_smooth_source_in_hard_flows(squares, flow, diffusion, degree, layers, bound):
    space = slod.create_space(create_flow(squares, flow, diffusion), layers, degree=degree)
    error = error_of(space, smooth_source(squares))
    assert error < bound
    assert space.estimate_error(smooth_source(squares)).total > error / 3


@pytest.mark.parametrize(("degree", "bound"), [(2, 2e-4), (3, 5e-6)])
def test_unstructured_triangles(degree, bound):
    meshes = slod.create_mesh_pair(create_unstructured(12), 4)
    space = slod.create_space(create_flow(meshes, "rotating", 2**-7), 1, degree=degree)
    assert error_of(space, smooth_source(meshes)) < bound


@pytest.mark.parallel
def test_stretched_cells_with_natural_walls():
    meshes = create_pair(n=12, move=lambda x: x * (1, 0.01))
    ends = [slod.Dirichlet(side(0, 0), 0), slod.Dirichlet(side(0, 1), 0)]
    space = slod.create_space(create_problem(meshes, diffusion=1e-2, boundary=ends), 1, degree=2)
    assert error_of(space) < 1e-7
    # The patch spans the channel, and is three cells long.
    assert slod.compute_norms(space.problem, space.basis_patch((0.51, 0.005))).l2 ** 2 == (
        pytest.approx(0.01 * 3 / 12)
    )


@pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning")
@pytest.mark.parametrize("degree", range(4))
@pytest.mark.sweep(1)
def test_the_rate_in_h_is_the_degree_plus_two(degree):
    sizes, errors = np.array([4, 8, 16]), []
    for n in sizes:
        meshes = create_pair(n=n, refinements=int(np.log2(128 / n)))
        # At degree 0 the localization error would hide the rate with fewer layers.
        space = slod.create_space(
            create_problem(meshes, diffusion=0.2), 3 - (degree > 0), degree=degree
        )
        errors.append(error_of(space, smooth_source(meshes)))
    assert -np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(degree + 2, abs=0.3)


@pytest.mark.parallel
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.sweep(3)
def test_one_patch_answers_its_polynomials_exactly(cell_type, backend):
    degree, n = (2, 1) if cell_type == "tetrahedron" else (3, 2)
    meshes = create_pair(cell_type, n, 3, move=distort)
    problem = create_problem(
        meshes, diffusion=1e-2, velocity=swirl(meshes), boundary=mixed_boundary()
    )
    space = slod.create_space(problem, 3, degree=degree, backend=backend)
    assert (space.degree, space.dimension) == (
        degree,
        space.source_space.dofmap.index_map.size_global,
    )
    g = rough_polynomials(space)
    reference = problem.solve_fine(g)
    for method in METHODS:
        assert relative_error(problem, space.solve(g, method), reference) < 1e-8


@pytest.fixture(scope="module")
def space():
    meshes = slod.create_mesh_pair(create_unstructured(6), 3)
    problem = create_problem(meshes, velocity=swirl(meshes), boundary=mixed_boundary())
    return slod.create_space(problem, 1, degree=2)


@pytest.mark.parallel
def test_means_and_outputs_take_dofs_or_cells(space):
    meshes, g = space.problem.meshes, rough_polynomials(space)
    dofs = g.x.array[: space.source_space.dofmap.index_map.size_local]
    u, v = space.solve(g), ufl.TestFunction(space.problem.function_space)
    assert space.solve_means(dofs) == pytest.approx(cell_means(meshes, u), abs=1e-9)
    assert space.solve_means(np.column_stack([dofs, dofs])).shape == (len(dofs) // 6, 2)
    outputs = space.prepare_outputs(functionals=[v * ufl.dx])
    integral = WORLD.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))
    assert outputs(dofs) == pytest.approx(integral, rel=1e-8)
    ones = np.ones(len(own_midpoints(meshes.coarse)))
    assert space.solve_means(ones) == pytest.approx(cell_means(meshes, space.solve(1)), abs=1e-9)
    with pytest.raises(ValueError, match="rows for its dofs of source_space"):
        space.solve_means(np.ones(2 * len(ones) + 1))


@pytest.mark.parallel
def test_a_polynomial_source_needs_no_assembly(space, monkeypatch):
    g, x = rough_polynomials(space), ufl.SpatialCoordinate(space.problem.meshes.fine)
    assert space.estimate_error(x[0] * x[1]).oscillation < 1e-12
    assembled = space.solve(2 * g).x.array + space.solve(0).x.array
    zero_data = slod.create_space(create_problem(space.problem.meshes), 1, degree=2)
    assert 2 * space.solve(g).x.array == pytest.approx(assembled, abs=1e-8)
    monkeypatch.delattr(fem, "assemble_vector")
    assert zero_data.solve([g, 1]).x.array.any()


@pytest.mark.parallel
def test_each_cell_has_a_function_for_each_polynomial():
    meshes = create_pair(n=5, move=distort)
    problem, cell = create_problem(meshes), (0.5, 0.5)
    space = slod.create_space(problem, 1, degree=2)
    sources = [space.basis_source(cell, index) for index in range(6)]
    for index, source in enumerate(sources):
        assert slod.compute_norms(problem, source).l2 == pytest.approx(1, rel=1e-6)
        function = space.basis_function(cell, index)
        assert relative_error(problem, function, problem.solve_fine(source)) < 0.02
    assert np.linalg.matrix_rank(np.hstack(WORLD.allgather([g.x.array for g in sources]))) == 6
    assert len(space.patch_eigenvalues(cell)) == 9 * 6
    # Each source has norm 1, so the extreme eigenvalues of any Gram matrix lie within the constant.
    gram = [[integrate(f * g * ufl.dx(degree=6)) for f in sources] for g in sources]
    least, *_, largest = np.linalg.eigvalsh(gram)
    assert max(largest, 1 / least) <= space.riesz_constant * (1 + 1e-6)
    assert np.diag(gram) == pytest.approx(1, rel=1e-6)
    assert (slod.plot.basis_function(space, cell) is None) == (WORLD.rank > 0)
    with pytest.raises(ValueError, match="index must be below 6 at degree=2, got 6"):
        space.basis_function(cell, 6)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell_type", "refinements", "arguments", "message"),
    [
        ("quadrilateral", 1, {"degree": 1}, "degree=1 needs at least 2 refinements.* have 1"),
        ("quadrilateral", 2, {"degree": 3}, "degree=3 needs at least 3 refinements.*degree=2"),
        ("triangle", 2, {"degree": 3}, "degree=3 needs at least 3 refinements"),
        ("interval", 3, {"degree": 10**9}, "needs at least 30 refinements"),
        ("interval", 3, {"degree": -1}, "degree must be an integer of at least 0, got -1"),
        ("interval", 3, {"degree": 1.0}, "degree must be an integer.*got 1.0"),
        ("interval", 3, {"degree": 1, "selection": "weighted"}, "'weighted'.*got degree=1"),
        ("interval", 3, {"sources": [1]}, r"sources=\[1\] needs a tolerance"),
        ("interval", 3, {"sources": 1, "tolerance": 0.1}, "sources must be a list, got 1"),
        ("interval", 3, {"sources": [1, "f"], "tolerance": 0.1}, r"sources\[1\] must hold real"),
    ],
)
def test_bad_arguments(cell_type, refinements, arguments, message):
    problem = create_problem(create_pair(cell_type, 4, refinements))
    with pytest.raises((ValueError, TypeError), match=message):
        slod.create_space(problem, **arguments)


@pytest.mark.parametrize("cells", [(200, 2), (50, 4), (25, 8), "graded"])
@pytest.mark.sweep(1)
def test_a_tolerance_chooses_a_space_for_the_data(cells):
    problem = create_graded_wall() if cells == "graded" else create_thin_channel(cells)
    space = slod.create_space(problem, tolerance=1e-3, sources=[])
    assert error_of(space, 0) < 1e-3


@pytest.mark.parallel
def test_a_tolerance_takes_the_cheapest_space_within_the_users_bounds():
    meshes = create_pair(n=8)
    problem, f = create_problem(meshes), smooth_source(meshes)
    chosen = []
    for tolerance in 0.1, 1e-4:
        space = slod.create_space(problem, tolerance=tolerance, sources=[f, 1])
        assert tolerance / 1e4 < max(error_of(space, f), error_of(space)) < tolerance
        chosen.append((space.degree, space.layers))
    assert chosen[0] <= (1, 1) < (2, 1) <= chosen[1]
    space = slod.create_space(problem, 2, degree=2, tolerance=0.1, sources=[f])
    assert (space.degree, space.layers) == (2, 2)


def test_a_tolerance_out_of_reach_points_to_the_remedy():
    problem = create_problem(create_pair(n=4, refinements=2))
    with pytest.raises(slod.ToleranceError, match=r"sources=\[\.\.\.\]"):
        slod.create_space(problem, tolerance=1e-20)
    with pytest.raises(slod.ToleranceError, match=r"solve\(f, tolerance=") as caught:
        slod.create_space(problem, tolerance=1e-4, sources=[lambda x: 1.0 * (x[0] > 0.3 * x[1])])
    assert caught.value.space.degree == 2


@pytest.mark.slow
def test_one_layer_in_3d():
    coarse = mesh.create_unit_cube(WORLD, 6, 6, 6, mesh.CellType.hexahedron)
    problem = create_problem(slod.create_mesh_pair(coarse, 2), diffusion=2**-5)
    assert error_of(slod.create_space(problem, 1, degree=2), smooth_source(problem.meshes)) < 1e-3


@pytest.mark.parallel
def test_an_ill_conditioned_basis_keeps_its_digits_in_the_outputs():
    meshes = create_pair(n=10)
    space = slod.create_space(create_flow(meshes, "along the mesh", 1e-5), 2, degree=2)
    v, values = ufl.TestFunction(space.problem.function_space), rough_values(meshes)
    mean = WORLD.allreduce(space.solve_means(values).sum()) / 100
    assert space.prepare_outputs(functionals=[v * ufl.dx])(values) == pytest.approx(mean, rel=1e-5)
