"""Coefficients and sources in the forms in which users bring them."""

import ast
import re
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.interpolate import interp1d

import slod_fenicsx as slod
from slod_fenicsx._support.watch import Watch
from slod_fenicsx._values.user_value import Field

from helpers import (
    WORLD,
    check_spaces,
    create_box,
    create_pair,
    create_problem,
    dirichlet_dofs,
    relative_error,
    side,
    solve_plainly,
    tag_cells,
)

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def meshes():
    """A square whose left half has the cell tag 7, and whose right half 4."""
    coarse = create_box("quadrilateral", 6)
    tags = tag_cells(coarse, lambda x: np.where(x[0] < 0.5, 7, 4))
    return slod.create_mesh_pair(coarse, 2, cell_tags=tags)


def solve_with_dolfinx(problem, diffusion, velocity, degree, where=lambda x: x[0] > -1):
    space, dx = problem.function_space, ufl.dx(degree=degree)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = ufl.dot(diffusion * ufl.grad(u), ufl.grad(v)) + ufl.dot(velocity, ufl.grad(u)) * v
    bcs = [fem.dirichletbc(0.0, dirichlet_dofs(space, where), space)]
    return solve_plainly(a * dx, v * ufl.dx, bcs)


@pytest.mark.parametrize("conservative", [False, True])
def test_a_dict_takes_any_values(meshes, folder, conservative):
    x, y = ufl.SpatialCoordinate(meshes.fine)
    speed, right_only = fem.Constant(meshes.fine, (1.0, 0.0)), interp1d([0.5, 1], [1, 2])
    tensor = ufl.as_matrix([[0.1, 0.02], [0.02, 0.1 * ufl.sqrt(0.5 - x) + 0.05]])
    by_tag = {
        "diffusion": {7: tensor, 4: lambda x: 0.1 * right_only(x[0])},
        "velocity": {7: speed, 4: 0},
        "reaction": {4: y, 7: np.float32(2)},
    }
    problem = slod.ConvectionDiffusion(meshes, **by_tag, conservative=conservative)
    speed.value[1] = 0.5

    def either(left, right):
        return ufl.conditional(x < 0.5, left, right)

    expected = slod.ConvectionDiffusion(
        meshes,
        diffusion=either(tensor, 0.2 * x * ufl.Identity(2)),
        velocity=either(ufl.as_vector([1, 0.5]), ufl.zero(2)),
        reaction=either(2, y),
        conservative=conservative,
    ).solve_fine(either(3, x - 0.5))
    for f in {7: 3, 4: ufl.sqrt(x - 0.5) ** 2}, {7: lambda x: 3, 4: x - 0.5}:
        assert relative_error(problem, problem.solve_fine(f), expected) < 1e-11
    check_spaces(problem, folder, {7: speed[0], 4: 2})


def test_a_dict_as_a_sum_of_ufl(meshes):
    nested, rate = meshes._inner, fem.Constant(meshes.fine, 3.0)
    y, point = ufl.SpatialCoordinate(meshes.coarse)[1], nested.template.midpoint
    for values, shapes in ({7: rate * y, 4: 2}, [()]), ({7: (rate, 1), 4: (0, 2)}, [(2,)]):
        field = Field("f", values, nested, shapes)
        again = Field("f", field.symbolic, nested, shapes)
        expected = field.sample(point, nested.children)
        assert again.sample(point, nested.children) == pytest.approx(expected)
    assert Field("f", {7: rate, 4: 0}, nested).cellwise == pytest.approx(
        3 * (meshes._inner.tags.of_own_cells == 7)
    )
    assert Field("f", {7: rate, 4: np.sum}, nested).symbolic is None


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({7: 1}, r"velocity has values for tags \[7\]; the mesh has \[4, 7\]"),
        ({7: (1, 0), 4: 1}, r"velocity\[4\] must be of shape \(2,\)"),
        ({7: "fast", 4: 0}, r"velocity\[7\] must hold real numbers, got 'fast'"),
        ({7: lambda x: x, 4: 0}, r"velocity\[7\] must be of shape \(2,\).*got shape \(3,\)"),
    ],
)
def test_bad_dicts(meshes, values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        create_problem(meshes, velocity=values)


@pytest.mark.parametrize("conservative", [False, True])
def test_only_constants_and_functions_are_followed(meshes, conservative):
    state, numbers, buffers = {"scale": 1.0}, np.array([0.1]), []
    hidden = fem.Constant(meshes.fine, 1.0)

    def scaled(x):
        buffers.append(state["scale"] * (1 + x[0]))
        return buffers[-1]

    reaction = {7: hidden, 4: numbers}
    problem = slod.ConvectionDiffusion(
        meshes,
        diffusion=scaled,
        velocity=lambda x: (scaled(x), 0),
        reaction=reaction,
        boundary=[slod.Robin(side(0, 0), scaled, 1)],
        conservative=conservative,
    )
    space, before = slod.create_space(problem, 3), problem.solve_fine(1).x.array
    state["scale"], numbers[0], reaction[4] = 5, 9, 9
    for buffer in buffers:
        buffer[:] = 7
    hidden.value = 1 + 1e-12
    assert problem.solve_fine(1).x.array == pytest.approx(before, rel=1e-10)
    with pytest.raises(slod.StaleSpaceError, match="reaction has changed"):
        space.solve(1)


def test_a_watch_takes_any_named_inputs():
    other = create_box("triangle", 2)
    function = fem.Function(fem.functionspace(other, ("Lagrange", 1)))
    watch = Watch([SimpleNamespace(name="functionals", inputs=[function])])
    assert watch.changed(WORLD) == ""
    function.x.array[:] = 1
    assert watch.changed(WORLD) == "functionals"


@pytest.mark.parametrize("kind", ["axis", "dispersion"])
def test_diffusion_may_degenerate_on_the_boundary(meshes, folder, kind):
    r = ufl.SpatialCoordinate(meshes.fine)[1]
    b = ufl.as_vector([1 - r**2, 0])
    speed = ufl.sqrt(ufl.dot(b, b))
    dispersion = (0.02 + 0.01 * speed) * ufl.Identity(2) + 0.09 * ufl.outer(b, b) / speed
    diffusion, velocity = (0.05 * r, r * b) if kind == "axis" else (dispersion, b)
    boundary = [slod.Dirichlet(side(0, 0), 0)]
    problem = create_problem(meshes, diffusion=diffusion, velocity=velocity, boundary=boundary)
    plain = solve_with_dolfinx(problem, diffusion, velocity, 5, side(0, 0))
    assert relative_error(problem, problem.solve_fine(1), plain) < 1e-10
    check_spaces(problem, folder)


@pytest.mark.parametrize(
    ("name", "bad"), [("diffusion", 0), ("diffusion", np.nan), ("reaction", np.inf)]
)
def test_a_refusal_names_the_place(meshes, name, bad):
    def value(x):
        return np.where(np.hypot(x[0] - 0.68, x[1] - 0.02) < 0.015, bad, 1)

    with pytest.raises(ValueError, match=f"{name} must be .* near x") as caught:
        create_problem(meshes, **{name: value})
    assert value(ast.literal_eval(re.findall(r"x = (.*)", str(caught.value))[0])) != 1


@pytest.mark.parametrize(("cell_type", "degree"), [("triangle", 2), ("quadrilateral", 4)])
def test_a_rough_quadrature_function_is_that_of_dolfinx(cell_type, degree, folder):
    meshes = create_pair(cell_type, 5, 3)
    element = basix.ufl.quadrature_element(cell_type, degree=degree)
    diffusion = fem.Function(fem.functionspace(meshes.fine, element))
    x = diffusion.function_space.tabulate_dof_coordinates().T
    diffusion.x.array[:] = 0.3 * np.exp(2 * np.sin(900 * x[0] + 500 * x[1] ** 2))
    problem = create_problem(meshes, diffusion=diffusion, velocity=(1, 0))
    plain = solve_with_dolfinx(problem, diffusion, ufl.as_vector([1, 0]), degree)
    assert relative_error(problem, problem.solve_fine(1), plain) < 1e-11
    check_spaces(problem, folder, bound=2e-2)


def test_quadrature_functions_of_other_rules_and_meshes(meshes):
    def linear(domain, shape=(), **rule):
        element = basix.ufl.quadrature_element("quadrilateral", shape, **rule)
        function = fem.Function(fem.functionspace(domain, element))
        values = 1 + function.function_space.tabulate_dof_coordinates()[:, 0]
        function.x.array[:] = values.repeat(np.prod(shape, dtype=int))
        return function

    def solve(diffusion, velocity, reaction, f):
        boundary = [slod.Dirichlet(side(1, 0), f), slod.Robin(side(1, 1), diffusion, reaction)]
        return slod.ConvectionDiffusion(
            meshes,
            diffusion=0.01 * diffusion,
            velocity=velocity,
            reaction=reaction,
            boundary=boundary,
            conservative=True,
        ).solve_fine(f)

    points, weights = basix.make_quadrature(basix.CellType.quadrilateral, 4)
    u = solve(
        linear(meshes.fine, degree=4),
        linear(meshes.fine, (2,), degree=2),
        linear(meshes.coarse, degree=2),
        linear(meshes.fine, points=points[::-1].copy(), weights=weights),
    )
    g = 1 + ufl.SpatialCoordinate(meshes.fine)[0]
    assert u.x.array == pytest.approx(solve(g, (g, g), lambda x: 1 + x[0], g).x.array, rel=1e-9)


def test_the_advice_for_a_function_of_another_mesh_works(meshes):
    flow = fem.Function(fem.functionspace(create_box("triangle", 7), ("Lagrange", 2, (2,))))
    flow.interpolate(lambda x: [x[1] * (1 - x[1]), x[0]])
    with pytest.raises(ValueError, match=r"velocity holds .* Function\.interpolate_nonmatching"):
        create_problem(meshes, velocity=flow)
    b = fem.Function(fem.functionspace(meshes.fine, ("Lagrange", 2, (2,))))
    cells = np.arange(len(meshes.parent_cells), dtype=np.int32)
    data = fem.create_interpolation_data(b.function_space, flow.function_space, cells, 1e-8)
    b.interpolate_nonmatching(flow, cells, data)
    problem = create_problem(meshes, diffusion=0.1, velocity=b)
    (x, y) = ufl.SpatialCoordinate(meshes.fine)
    plain = solve_with_dolfinx(problem, 0.1, ufl.as_vector([y * (1 - y), x]), 4)
    assert relative_error(problem, problem.solve_fine(1), plain) < 1e-10
