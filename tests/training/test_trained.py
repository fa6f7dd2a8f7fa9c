"""Trained spaces, at parameters and for sources that they were not trained on."""

import functools
import logging

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import spsolve

import slod_fenicsx as slod

from _aquifer import create_flows, spill
from flows import smooth_source
from helpers import (
    ROOT,
    WORLD,
    cell_means,
    create_box,
    create_pair,
    create_problem,
    error_of,
    integrate,
    relative_error,
    rough_source,
    rough_values,
    side,
    tag_cells,
)
from stepping_helpers import difference, follow, forbid_fine_work, hill

slow = pytest.mark.slow
may_warn = pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning")


def constants(meshes, *values):
    return [fem.Constant(meshes.fine, np.array(each, float)) for each in values]


@slow
@pytest.mark.parametrize(
    ("name", "norm", "bound"),
    [("wind", "h1", 3e-3), ("rotating", "h1", 5e-3), ("aquifer", "l2", 1e-2)],
)
def test_the_accuracy_over_a_range(name, norm, bound):
    meshes, random = create_pair(n=8, refinements=4), np.random.default_rng(5)
    (x, y), (angle, eps) = ufl.SpatialCoordinate(meshes.fine), constants(meshes, 0, 0.01)
    b, ranges = {
        "wind": ((ufl.cos(angle), ufl.sin(angle)), {angle: (0, 2 * np.pi), eps: (2**-7, 2**-5)}),
        "rotating": ((-y, x), {eps: (0.004, 0.4)}),
        "aquifer": (create_flows(meshes.fine, 128)[0], {eps: (0.002, 0.02)}),
    }[name]
    problem = create_problem(meshes, diffusion=eps, velocity=b)
    family = slod.create_space(problem, 1, degree=2).train(parameters=ranges)
    for value in np.geomspace(*ranges[eps], 5):
        eps.value = value
        angle.value = random.uniform(0, 2 * np.pi) if name == "wind" else 0
        for f in smooth_source(meshes), spill(meshes.fine):
            u, reference = family.solve(f), problem.solve_fine(f)
            assert relative_error(problem, u, reference, norm) < bound
        assert family.estimate_error(f).total == pytest.approx(
            relative_error(problem, u, reference), rel=0.2
        )


@slow
@pytest.mark.parametrize(
    ("has_tide", "n", "diffusion", "bound"), [(True, 8, 5e-3, 5e-2), (False, 10, 8e-4, 2e-2)]
)
def test_a_plume_in_the_aquifer(has_tide, n, diffusion, bound):
    meshes = create_pair(n=n, refinements=4)
    (t,), (along, across) = constants(meshes, 0), create_flows(meshes.fine, 16 * n)
    angle = np.pi / 4 * ufl.sin(2 * np.pi * t / 0.4) if has_tide else 0
    problem = create_problem(
        meshes, diffusion=diffusion, velocity=ufl.cos(angle) * along + ufl.sin(angle) * across
    )
    trained = slod.create_space(problem, 1, degree=2).train(
        parameters={t: (0, 0.4)} if has_tide else None, dt=0.005
    )
    for f, initial in (
        (ufl.sin(np.pi * t / 0.2) ** 2 * spill(meshes.fine), 0),
        (0, spill(meshes.fine)),
    ):
        stepper, fine = (each.create_stepper(0.005, initial) for each in (trained, problem))
        for each in stepper, fine:
            each.advance_to(0.4, f, clock=t)
        error = difference(problem, stepper, fine)
        assert error < bound
        assert 1 / 3 < stepper.estimate_error() / error < 3


def define(comm=WORLD):
    """Parameters of every kind: in a dict, as a vector, not affinely, and in a Robin condition."""
    coarse = create_box("quadrilateral", 4, comm)
    meshes = slod.create_mesh_pair(
        coarse, 3, cell_tags=tag_cells(coarse, lambda x: 1 + (x[0] > 0.5))
    )
    eps, wind, leak = constants(meshes, 0.05, (1, 0.2), 1)
    inflow = [
        slod.Dirichlet(
            lambda x: x[0] * x[1] < 1e-9, ufl.sin(3 * ufl.SpatialCoordinate(meshes.fine)[1])
        )
    ]
    outlet = slod.Robin(side(0, 1), leak**2 * ufl.FacetNormal(meshes.fine)[0], 0.1)
    problem = create_problem(
        meshes, diffusion={1: eps, 2: 0.04}, velocity=wind, boundary=[*inflow, outlet]
    )
    return problem, {eps: (0.03, 0.1), wind: ((0.7, 0), (1.2, 0.4)), leak: (0.5, 1)}


@functools.cache
def trained():
    problem, ranges = define()
    space = slod.create_space(problem, 1, degree=2)
    return space, space.train(parameters=ranges, modes=8), ranges


@pytest.fixture
def family():
    """The trained space, at parameters that are not the problem's first ones."""
    _, family, ranges = trained()
    before = [each.value.copy() for each in ranges]
    for each, value in zip(ranges, (0.037, (0.8, 0.33), 0.6), strict=True):
        each.value = value
    yield family
    for each, value in zip(ranges, before, strict=True):
        each.value = value


@pytest.mark.parallel
def test_training_leaves_the_old_space_alone():
    space, family, _ = trained()
    assert error_of(space) < 1e-3
    assert (space.modes, family.modes, family.dimension) == (0, 8, 16 * 14)


@pytest.mark.parallel
def test_a_trained_space_is_a_space(family):
    problem, f = family.problem, [hill, slod.PointSource([(0.3, 0.4)], 0.01)]
    assert error_of(family, hill) < 5e-3
    assert family.estimate_error(f).total == pytest.approx(error_of(family, f), rel=0.2)
    assert relative_error(problem, family.solve(f, tolerance=1e-9), problem.solve_fine(f)) < 1e-9
    assert 0.01 < family.estimate_fine_error(hill) < 0.5
    assert follow(family, f, hill) < 5e-3
    # The last function of a cell belongs to a trained source, and lives on its patch alone.
    function, patch = family.basis_function((0.4, 0.4), 13), family.basis_patch((0.4, 0.4), 13)
    size = slod.compute_norms(problem, function).l2
    assert slod.compute_norms(problem, (1 - patch) * function).l2 < 1e-12 * size
    A, B, C, _ = family.state_space([1], points=[(0.6, 0.5)])
    response = np.diff(
        family.prepare_outputs(points=[(0.6, 0.5)])(
            np.outer(0 * rough_values(problem.meshes) + 1, [0, 1])
        )
    )
    assert -C @ spsolve(A.tocsc(), B.toarray()) == pytest.approx(response[0], rel=1e-5)


@pytest.mark.parallel
def test_a_new_parameter_takes_no_work_on_the_fine_mesh(family, monkeypatch):
    problem, (eps, *_) = family.problem, trained()[2]
    values, f = rough_values(problem.meshes), rough_source(problem.meshes)
    outputs = family.prepare_outputs(
        functionals=[ufl.TestFunction(problem.function_space) * ufl.dx]
    )
    stepper, fine = (each.create_stepper(0.05) for each in (family, problem))
    for each in stepper, fine:
        each.step(1)
    for eps.value in 0.03, 0.09:
        with monkeypatch.context() as patch:
            forbid_fine_work(patch)
            means, integral = family.solve_means(values), outputs(values)
            stepper.step(1)
        fine.step(1)
        u = problem.solve_fine(f)
        assert means == pytest.approx(cell_means(problem.meshes, u), abs=5e-4)
        assert integral == pytest.approx(integrate(u * ufl.dx), rel=1e-3)
    assert difference(problem, stepper, fine) < 1e-2


@pytest.mark.parallel
def test_it_saves_and_loads_on_any_ranks(family, folder):
    family.save(folder / "family.h5")
    stepper = family.create_stepper(0.05, hill)
    stepper.step(1)
    stepper.save(folder / "run.h5")
    stepper.step(1)
    problem, ranges = define(MPI.COMM_SELF)
    loaded = slod.load_space(folder / "family.h5", problem)
    for ours, theirs in zip(ranges, trained()[2], strict=True):
        ours.value = theirs.value
    resumed = loaded.load_stepper(folder / "run.h5")
    resumed.step(1)
    for pair in (family.solve(1), loaded.solve(1)), (stepper.solution(), resumed.solution()):
        assert integrate(pair[0] ** 2 * ufl.dx) == pytest.approx(
            integrate(pair[1] ** 2 * ufl.dx), rel=1e-8
        )
    with pytest.raises(ValueError, match="other parameters or coefficients"):
        slod.load_space(folder / "family.h5", create_problem(create_pair(n=4)))


def define_small():
    meshes = create_pair("interval", 3, 2)
    (eps,) = constants(meshes, 0.1)
    return create_problem(meshes, diffusion=eps, element_degree=2), eps


@pytest.mark.parallel
def test_the_third_format_keeps_opening():
    problem, eps = define_small()
    loaded = slod.load_space(ROOT / "tests" / "data" / "space_v3.h5", problem)
    for eps.value in 0.05, 0.2:
        assert error_of(loaded) < 1e-3


@pytest.mark.parallel
def test_a_value_outside_its_range_is_refused(family):
    eps, wind, _ = trained()[2]
    for each, value, message in (
        (eps, 0.2, "0.2, outside.*0.03 to 0.1"),
        (wind, (1, -1), r"velocity .*\[1.0, -1.0\]"),
    ):
        before, each.value = each.value.copy(), value
        with pytest.raises(slod.StaleSpaceError, match=message):
            family.solve(1)
        each.value = before


@pytest.mark.parametrize("scheme", ["bdf2", pytest.param("crank_nicolson", marks=slow)])
def test_steps_follow_a_parameter_at_full_order_under_supg(scheme):
    meshes = create_pair("interval", 6, 4)
    (t,), solutions = constants(meshes, 0), []
    problem = create_problem(meshes, diffusion=3e-3, velocity=0.7 + 0.4 * ufl.sin(9 * t))
    family = slod.create_space(problem, 1, degree=3).train(
        parameters={t: (0, 0.4)}, dt=0.01, modes=6
    )
    for owner, count in (family, 20), (family, 40), (family, 80), (problem, 20):
        stepper = owner.create_stepper(0.4 / count, scheme=scheme)
        stepper.advance_to(
            0.4,
            ufl.sin(5 * t) * ufl.exp(-30 * (ufl.SpatialCoordinate(meshes.fine)[0] - 0.3) ** 2),
            clock=t,
        )
        solutions.append(stepper.solution())
    gaps = [
        relative_error(problem, solutions[i], solutions[j], "l2")
        for i, j in [(0, 1), (1, 2), (0, 3)]
    ]
    assert np.log2(gaps[0] / gaps[1]) == pytest.approx(2, abs=0.2)
    assert gaps[2] < 1e-3


@may_warn
@pytest.mark.parallel
@pytest.mark.parametrize("backend", ["condensed", pytest.param("submesh", marks=slow)])
def test_training_in_time_beats_the_polynomials(backend):
    meshes = create_pair(n=4)
    problem = create_problem(meshes, diffusion=3e-3, velocity=create_flows(meshes.fine, 32)[0])
    space = slod.create_space(problem, 1, degree=2, backend=backend)
    errors = [follow(each, 0, hill, steps=15) for each in (space, space.train(dt=0.02))]
    assert errors[1] < errors[0] / 5


@slow
@pytest.mark.parametrize(
    ("cell_type", "n", "refinements", "element_degree"),
    [("triangle", 4, 1, 4), ("hexahedron", 3, 2, 1), ("tetrahedron", 2, 2, 2)],
)
def test_other_cells_and_elements(cell_type, n, refinements, element_degree):
    meshes = create_pair(cell_type, n, refinements)
    (eps,) = constants(meshes, 0.1)
    problem = create_problem(
        meshes, diffusion=eps, element_degree=element_degree, conservative=True
    )
    family = slod.create_space(problem, 1, degree=1).train(parameters={eps: (0.03, 0.3)})
    for eps.value in 0.035, 0.25:
        assert error_of(family) < 5e-3


def test_a_tolerance_chooses_the_modes(caplog):
    meshes = create_pair("interval", 4, 4)
    (eps,) = constants(meshes, 0.05)
    space = slod.create_space(create_problem(meshes, diffusion=eps), 1, degree=1)
    with caplog.at_level(logging.INFO, "slod_fenicsx"):
        rough, sharp = (
            space.train(parameters={eps: (0.03, 0.3)}, tolerance=each) for each in (0.1, 1e-4)
        )
    assert "held back" in caplog.text
    assert rough.modes < sharp.modes
    assert error_of(sharp) < 1e-4
    with pytest.raises(slod.ToleranceError, match="tolerance=1e-15") as failure:
        space.train(parameters={eps: (0.03, 0.3)}, tolerance=1e-15)
    assert error_of(failure.value.space) < 1e-4


@pytest.mark.parallel
def test_bad_arguments_are_refused_before_any_work(monkeypatch):
    problem, eps = define_small()
    space, (stranger,) = slod.create_space(problem, 1), constants(problem.meshes, 7)
    monkeypatch.delattr("slod_fenicsx._space.train")
    for arguments, message in [
        ({"parameters": None}, "needs parameters or dt"),
        ({"parameters": [eps]}, "parameters must be a Mapping"),
        ({"parameters": {"eps": (0, 1)}}, "Constants as keys, got 'eps'"),
        ({"parameters": {stranger: (0, 1)}}, "value 7.0 that is not in the diffusion"),
        ({"parameters": {eps: (0.2, 0.1)}}, r"must rise.*\(0.2, 0.1\)"),
        ({"parameters": {eps: (0.1, np.inf)}}, "must be finite"),
        ({"parameters": {eps: 0.1}}, "least and its greatest value.*got 0.1"),
        ({"parameters": {eps: (-0.1, 0.1)}}, "parameters.*diffusion must be positive"),
        ({"modes": 7}, "modes=7 is more than a coarse cell has room for"),
        ({"modes": 0}, "modes must be an integer"),
        ({"dt": -1}, "dt must be"),
        ({"capacity": 0}, "capacity must be positive"),
        ({"sources": ["f"]}, r"sources\[0\]"),
        ({"tolerance": 0}, "tolerance must be"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            space.train(**{"parameters": {eps: (0.05, 0.2)}, "modes": 3} | arguments)
    assert eps.value == 0.1
