"""Initial values, sources and boundary values of every form, and what a step does with them."""

import functools
import gc
import tracemalloc

import numpy as np
import pytest
import ufl
from dolfinx import fem

import slod_fenicsx as slod

from helpers import (
    ROOT,
    create_box,
    create_pair,
    create_problem,
    create_variable,
    relative_error,
    side,
    tag_cells,
    tag_facets,
)
from stepping_helpers import difference, follow, forbid_fine_work, hill

pytestmark = pytest.mark.parallel


@functools.cache
def tagged_meshes():
    coarse = create_box("quadrilateral", 6)
    cell_tags = tag_cells(coarse, lambda x: 1 + (x[0] > 0.5))
    facet_tags = tag_facets(coarse, {1: side(0, 0), 2: side(0, 1), 3: side(0, 0.5)})
    return slod.create_mesh_pair(coarse, 3, cell_tags=cell_tags, facet_tags=facet_tags)


@functools.cache
def create_space(value=0):
    boundary = [slod.Dirichlet(lambda x: True, value)]
    problem = create_problem(tagged_meshes(), diffusion=0.05, boundary=boundary)
    return slod.create_space(problem, 1, degree=2)


def check_run(space, source_at, monkeypatch, is_free, bound=5e-3):
    """Follow the fine stepper, after the first step with no fine work if the data allow it."""
    problem = space.problem
    outputs = {
        "points": [(0.6, 0.55)],
        "functionals": [ufl.TestFunction(problem.function_space) * ufl.dx],
    }
    stepper, fine = space.create_stepper(0.02), problem.create_stepper(0.02)
    early = stepper.prepare_outputs(**outputs)
    for step in range(1, 6):
        f, stepper.dt = source_at(0.3 * step), 0.02 if step < 4 else 0.03
        fine.dt = stepper.dt
        fine.step(f)
        with monkeypatch.context() as patch:
            if is_free and step > 1:
                forbid_fine_work(patch)
            stepper.step(f)
            readings, means = early(), stepper.means()
    assert difference(problem, stepper, fine) < bound
    assert readings == pytest.approx(stepper.prepare_outputs(**outputs)(), rel=1e-9)
    size = slod.compute_norms(problem, fine.solution()).l2
    assert readings == pytest.approx(fine.prepare_outputs(**outputs)(), abs=2 * bound * size)
    assert means == pytest.approx(fine.means(), abs=2 * bound * size)


FREE = [
    "constant",
    "shapes",
    "numbers",
    "polynomial",
    "dict",
    "form",
    "list",
    "strengths",
    "many",
    "on a wall",
    "off",
]


@pytest.mark.parametrize("kind", [*FREE, "in place", "numpy", "wave", "moving", "new tags"])
def test_sources(kind, monkeypatch):
    space = create_space()
    V, meshes = space.problem.function_space, space.problem.meshes
    (x, y) = ufl.SpatialCoordinate(meshes.fine)
    v = ufl.TestFunction(V)
    t = fem.Constant(meshes.fine, 0.0)
    polynomial, function = fem.Function(space.source_space), fem.Function(V)
    point, row = slod.PointSource([(0.3, 0.4)]), np.linspace((0.2, 0.3), (0.3, 0.2), 12)

    def source_at(time):
        t.value = time
        polynomial.interpolate(lambda x: np.sin(time + x[0]))
        function.interpolate(lambda x: np.sin(time + x[0]))
        if kind == "new tags":
            tags = tag_cells(meshes.fine, lambda x: x[0] < round(3 * time) / 6)
            return v * ufl.dx(1, subdomain_data=tags)
        return {
            "constant": t,
            "shapes": ufl.exp(-t) * x * (1 - y) - ufl.conditional(x < 0.5, t**2, y) / (1 + t),
            "numbers": time * ufl.sin(x) + time**2,
            "polynomial": polynomial,
            "dict": {1: t * y, 2: time},
            "form": t * x * v * ufl.dx + time * v * ufl.dx,
            "list": [t * x, ufl.cos(t) * point, 1],
            "strengths": slod.PointSource([(0.3, 0.4), (0.5, 0.2)], [t, 2 - t]),
            "many": t * slod.PointSource(row, np.arange(12)),
            "on a wall": [t, slod.PointSource([(0, 0.4)])],
            "off": [t, slod.PointSource(row, 0)],
            "in place": t * function,
            "numpy": lambda x: np.sin(time + x[0]),
            "wave": ufl.sin(3 * x - t),
            "moving": slod.PointSource([(0.3 + time / 10, 0.4)]),
        }[kind]

    check_run(space, source_at, monkeypatch, kind in FREE)


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("kind", ["separable", "by tag", "wave", "numpy"])
@pytest.mark.sweep(3)
def test_boundary_values(kind, conservative, monkeypatch):
    meshes = tagged_meshes()
    (x, y), t = ufl.SpatialCoordinate(meshes.fine), fem.Constant(meshes.fine, 0.0)
    value = {"wave": ufl.sin(2 * y - t), "numpy": lambda x: np.sin(2 * x[1] - t.value)}.get(
        kind, ufl.sin(t) * y + t**2 + 1
    )
    boundary = [slod.Dirichlet(1, value), slod.Robin(2, 0.5, value), slod.Neumann(3, value)]
    if kind == "by tag":
        boundary = [slod.Dirichlet([1, 2], {1: t, 2: 1 - t}), slod.Neumann(side(1, 0), t * x)]
    problem = create_problem(meshes, diffusion=0.05, boundary=boundary, conservative=conservative)
    space = slod.create_space(problem, 1, degree=2)
    check_run(
        space, lambda time: t.value.fill(time) or 0, monkeypatch, kind in ("separable", "by tag")
    )


@pytest.mark.parametrize("wall", [0, 293])
@pytest.mark.parametrize("kind", ["number", "ufl", "numpy", "function", "dict"])
def test_initial_values(kind, wall):
    space = create_space(wall)
    problem, x = space.problem, ufl.SpatialCoordinate(space.problem.meshes.fine)
    function = fem.Function(problem.function_space)
    function.interpolate(lambda x: wall + hill(x))
    initial = {
        "number": wall + 1,
        "ufl": wall + ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]),
        "numpy": lambda x: wall + 1 + x[0],
        "function": function,
        "dict": {1: wall + 1, 2: wall + 0.5},
    }[kind]
    stepper, fine = (each.create_stepper(0.02, initial) for each in (space, problem))
    for each in [stepper, fine] * 5:
        each.step()
    u, reference = stepper.solution(), fine.solution()
    # The offset must not hide the error.
    u.x.array[:] -= wall
    reference.x.array[:] -= wall
    assert relative_error(problem, u, reference, "l2") < 1e-2


def test_a_space_from_the_first_format():
    boundary = [slod.Dirichlet(side(0, 0), 0), slod.Robin(side(0, 1), 0.5, 0)]
    problem = create_variable(n=3, move=None, boundary=boundary)
    assert follow(slod.load_space(ROOT / "tests" / "data" / "space_v1.h5", problem), dt=0.2) < 0.05


def test_steppers_share_a_space_and_leave_it_alone():
    space, point = create_space(), slod.PointSource([(0.3, 0.4)])
    before, (one, two) = space.solve(point), (space.create_stepper(0.02) for _ in range(2))
    for _ in range(3):
        one.step(point)
        two.step(2 * point)
    assert two.means() == pytest.approx(2 * one.means())
    assert np.array_equal(space.solve(point).x.array, before.x.array)


def test_memory_is_flat_when_each_step_brings_a_new_function():
    space = create_space()
    stepper, ones, sizes = space.create_stepper(0.01), space.solve(1), []
    tracemalloc.start()
    for _ in range(2):
        for _ in range(20):
            stepper.step(ones.copy())
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 10 * ones.x.array.nbytes


@pytest.mark.parallel
def test_a_source_by_tag_need_not_be_defined_under_the_other_tag():
    coarse = create_box("quadrilateral", 4)
    meshes = slod.create_mesh_pair(coarse, 3, cell_tags=tag_cells(coarse, lambda x: x[0] < 0.5))
    f = {1: ufl.sqrt(0.5 - ufl.SpatialCoordinate(meshes.fine)[0]), 0: 0}
    assert follow(slod.create_space(create_problem(meshes, diffusion=0.1), 1, degree=2), f) < 1e-2


@pytest.mark.parallel
def test_a_contrast_in_the_capacity_raises_no_false_alarm():
    meshes = create_pair(n=4, refinements=4)
    left = ufl.SpatialCoordinate(meshes.fine)[0] < 0.5
    ends = [slod.Dirichlet(side(0, end), 1 - end) for end in (0, 1)]
    diffusion, capacity = (ufl.conditional(left, 1, each) for each in (1e-8, 1e-7))
    problem = create_problem(meshes, diffusion=diffusion, velocity=(0, 0), boundary=ends)
    owners = slod.create_space(problem, 1, degree=2), problem
    ours, fine = (each.create_stepper(0.01, capacity=capacity) for each in owners)
    for stepper in ours, fine:
        stepper.advance_to(0.3)
    assert 1 / 5 < ours.estimate_error() / difference(problem, ours, fine) < 5
