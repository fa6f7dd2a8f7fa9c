"""Conditions on interior facets and by facet tag, and the data part by part."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.interpolate import interp1d

import slod_fenicsx as slod
from slod_fenicsx._values.user_value import Field

from helpers import (
    CELL_TYPES,
    check_spaces,
    create_box,
    create_problem,
    dof_coordinates,
    relative_error,
    side,
    solve_plainly,
    tag_cells,
    tag_facets,
)

pytestmark = pytest.mark.parallel
LEFT, RIGHT, MIDDLE = 1, 2, 3
INLET, FLOOR, FIN = 1, 2, 3


@pytest.fixture(scope="module")
def meshes():
    """A square with a fin on its floor, whose halves have the cell tags 1 and 2."""
    coarse = create_box("triangle", 8)
    places = {
        INLET: side(0, 0),
        FLOOR: side(1, 0),
        FIN: lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.51),
    }
    cell_tags = tag_cells(coarse, lambda x: 1 + (x[0] > 0.5))
    facet_tags = tag_facets(coarse, places)
    return slod.create_mesh_pair(coarse, 3, cell_tags=cell_tags, facet_tags=facet_tags)


def dofs_on(problem, tag):
    meshes = problem.meshes
    return fem.locate_dofs_topological(problem.function_space, 1, meshes.facet_tags.find(tag))


def solve(meshes, *boundary):
    return create_problem(meshes, boundary=boundary).solve_fine(0).x.array


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_plane_through_the_domain_raises_a_tent(cell_type):
    coarse = create_box(cell_type, 4)
    places = {LEFT: side(0, 0), RIGHT: side(0, 1), MIDDLE: side(0, 0.5)}
    meshes = slod.create_mesh_pair(coarse, 1, facet_tags=tag_facets(coarse, places))
    for condition, height in [
        (slod.Dirichlet(MIDDLE, 3), 3),
        (slod.Neumann(MIDDLE, 8), 2),
        (slod.Robin(MIDDLE, lambda x: 8 * x[0], 8), 1),
    ]:
        boundary = [slod.Dirichlet([LEFT, RIGHT], 0), condition]
        problem = create_problem(meshes, diffusion=1, velocity=0, boundary=boundary)
        tent = 1 - 2 * np.abs(dof_coordinates(problem)[0] - 0.5)
        assert problem.solve_fine(0).x.array == pytest.approx(height * tent, abs=1e-11)


def test_a_heated_fin_is_that_of_dolfinx(meshes, folder):
    boundary = [slod.Dirichlet(INLET, 0), slod.Dirichlet([FLOOR, FIN], 1)]
    problem = create_problem(meshes, diffusion=0.05, velocity=(1, 0), boundary=boundary)
    space = problem.function_space
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = (0.05 * ufl.dot(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * ufl.dx
    values = {INLET: 0.0, FLOOR: 1.0, FIN: 1.0}
    bcs = [fem.dirichletbc(value, dofs_on(problem, tag), space) for tag, value in values.items()]
    assert relative_error(problem, problem.solve_fine(1), solve_plainly(a, v * ufl.dx, bcs)) < 1e-11
    check_spaces(problem, folder)


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.sweep(1)
def test_a_line_source_and_sink_in_a_space(meshes, folder, conservative):
    boundary = [slod.Dirichlet(INLET, 0), slod.Robin([FLOOR, FIN], 0.5, {FLOOR: 0, FIN: 2})]
    problem = create_problem(meshes, diffusion=0.05, boundary=boundary, conservative=conservative)
    check_spaces(problem, folder, 0)


def test_interior_facets_have_no_normal_and_need_a_tag(meshes):
    with pytest.raises(ValueError, match=r"boundary\[1\].flux holds a FacetNormal"):
        solve(meshes, slod.Dirichlet(INLET, 0), slod.Neumann(FIN, ufl.FacetNormal(meshes.fine)[0]))
    with pytest.raises(ValueError, match="interior facets need a tag"):
        solve(meshes, slod.Dirichlet(side(0, 0.5), 0))
    everywhere = solve(meshes, slod.Dirichlet(lambda x: True, lambda x: x[0] ** 2))
    not_the_fin = slod.Dirichlet(lambda x: (x[:2] % 1 == 0).any(axis=0), lambda x: x[0] ** 2)
    assert everywhere == pytest.approx(solve(meshes, not_the_fin))


def test_a_dict_goes_by_the_facet_tags_of_its_condition(meshes):
    x, level = ufl.SpatialCoordinate(meshes.fine), fem.Constant(meshes.fine, 2.0)
    values = {INLET: level, FLOOR: x[0], FIN: lambda x: x[1]}
    apart = [slod.Dirichlet(tag, value) for tag, value in values.items()]
    problem = create_problem(meshes, boundary=[slod.Dirichlet(list(values), values)])
    level.value = 3
    assert problem.solve_fine(0).x.array == pytest.approx(solve(meshes, *apart))

    together = slod.Robin([FLOOR, FIN], {FIN: 1, FLOOR: level}, values)
    apart = [slod.Robin(FLOOR, 3, values[FLOOR]), slod.Robin(FIN, 1, values[FIN])]
    assert solve(meshes, together) == pytest.approx(solve(meshes, *apart))
    with pytest.raises(ValueError, match=r"tags \[1\], but needs each of the facet tags \[1, 3\]"):
        solve(meshes, slod.Dirichlet([INLET, FIN], {INLET: 0}))


@pytest.mark.filterwarnings("error")
def test_a_dict_by_cell_tag_keeps_its_result_or_is_warned_of(meshes):
    values, inlet = {1: 0, 2: 1}, slod.Dirichlet(INLET, 0)
    by_cell = solve(meshes, inlet, slod.Neumann(FLOOR, meshes._inner.indicator(2)))
    assert solve(meshes, inlet, slod.Neumann(side(1, 0), values)) == pytest.approx(by_cell)
    with pytest.warns(UserWarning, match="goes by cell tag"):
        assert solve(meshes, inlet, slod.Neumann(FLOOR, values)) == pytest.approx(by_cell)
    assert not solve(meshes, slod.Dirichlet(INLET, values)).any()

    with pytest.warns(UserWarning, match=r"boundary\[0\].value .* goes by facet tag"):
        by_facet = solve(meshes, slod.Dirichlet([INLET, FLOOR], values))
    assert by_facet == pytest.approx(solve(meshes, inlet, slod.Dirichlet(FLOOR, 1)))


@pytest.mark.parametrize("conservative", [False, True])
def test_functions_are_called_on_their_facets_alone(meshes, conservative):
    profile, on_the_inlet = interp1d([0.25, 0.5, 0.75], [0, 1, 0]), interp1d([-1e-9, 1e-9], [1, 1])

    def window(x):
        return np.isclose(x[0], 0) & (np.abs(x[1] - 0.5) < 0.251)

    def value(x):
        return profile(x[1].round(12)) * on_the_inlet(x[0])

    hat = 1 - 4 * abs(ufl.SpatialCoordinate(meshes.fine)[1] - 0.5)
    for create in slod.Dirichlet, slod.Neumann, lambda where, g: slod.Robin(where, g, g):
        first, second = (
            create_problem(
                meshes, reaction=1, boundary=[create(window, g)], conservative=conservative
            ).solve_fine(0)
            for g in (value, hat)
        )
        assert first.x.array == pytest.approx(second.x.array, abs=1e-10)


def test_the_data_are_linear_in_each_part(meshes):
    y = ufl.SpatialCoordinate(meshes.fine)[1]
    conditions = [slod.Dirichlet(INLET, 2 + y), slod.Dirichlet(FLOOR, 0), slod.Neumann(FIN, y)]
    boundary = create_problem(meshes, boundary=conditions)._equation.boundary
    shares = [boundary.evaluate_part(part, part.data) for part in boundary.parts]
    assert np.sum(shares, axis=0) == pytest.approx(np.array(boundary.evaluate()))
    ones = [boundary.evaluate_part(part, Field("g", 1, meshes._inner)) for part in boundary.parts]
    assert np.array_equal(sum(each.values for each in ones), boundary.fixed)
    for part, share in zip(boundary.parts[::2], shares[::2], strict=True):
        tripled = boundary.evaluate_part(part, Field("g", 3 * part.data.symbolic, meshes._inner))
        assert np.array(tripled) == pytest.approx(3 * np.array(share))
