"""Parameters that are hard to follow: the answer is right, or the user is told."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

import slod_fenicsx as slod

from helpers import create_pair, create_problem, error_of, own_midpoints, relative_error, side
from stepping_helpers import difference

pytestmark = pytest.mark.parallel


@pytest.fixture
def meshes():
    return create_pair(n=4, refinements=3)


def build(meshes, **arguments):
    given = {"diffusion": 0.05, "velocity": (1, 0.3), "stabilization": None} | arguments
    return slod.create_space(create_problem(meshes, **given), 1, degree=2)


def ones(meshes):
    return np.ones(len(own_midpoints(meshes.coarse)))


def test_a_parameter_beside_a_large_fixed_sink_is_followed(meshes):
    c, x = fem.Constant(meshes.fine, 1.0), ufl.SpatialCoordinate(meshes.fine)[0]
    space = build(meshes, reaction=c + ufl.conditional(x > 0.75, 1e6, 0))
    family = space.train(parameters={c: (0, 10)}, modes=6)
    for c.value in 0, 10:
        assert error_of(family) < 0.02


def test_a_singular_value_is_refused_by_every_steady_call(meshes):
    c = fem.Constant(meshes.fine, 1.0)
    space = build(meshes, reaction=c, velocity=(0, 0), boundary=[])
    family = space.train(parameters={c: (0, 2)}, dt=0.05, modes=2)
    outputs = family.prepare_outputs(points=[(0.5, 0.5)])
    c.value = 0
    for call, f in (family.solve, 1), (family.solve_means, ones(meshes)), (outputs, ones(meshes)):
        with pytest.raises(ValueError, match="no unique solution"):
            call(f)
    stepper = family.create_stepper(0.05)
    stepper.advance_to(0.2, 1)
    assert stepper.means() == pytest.approx(0.2, rel=1e-6)


def test_a_problem_that_agrees_only_at_the_centre_is_refused(meshes, folder):
    a = fem.Constant(meshes.fine, 0.0)
    build(meshes, velocity=(1, a)).train(parameters={a: (-1, 1)}, modes=2).save(folder / "space.h5")
    other = build(meshes, velocity=(1, a), reaction=4 * a**2).problem
    with pytest.raises(ValueError, match="does not match"):
        slod.load_space(folder / "space.h5", other)


@pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning")
def test_a_value_just_below_a_wide_range_is_outside_it(meshes):
    c = fem.Constant(meshes.fine, 1.0)
    family = build(meshes, reaction=c).train(parameters={c: (1e-6, 1e4)}, modes=3)
    for c.value in 0, -5e-6:
        with pytest.raises(slod.StaleSpaceError):
            family.solve_means(ones(meshes))


def test_training_again_keeps_the_parameters_and_each_method_is_its_own(meshes):
    eps, f = fem.Constant(meshes.fine, 0.1), lambda x: np.sin(9 * x[0])
    family = build(meshes, diffusion=eps).train(parameters={eps: (0.1, 0.2)}, modes=2)
    again = family.train(dt=0.1, modes=2)
    eps.value = 0.15
    errors = [error_of(again, f, each) for each in ("slod_galerkin", "slod", "collocation")]
    assert max(errors) < 0.05
    assert len(set(np.round(errors, 12))) == 3


def test_an_inlet_that_is_off_is_trained_for(meshes):
    x = ufl.SpatialCoordinate(meshes.fine)[0]
    wind, strength = fem.Constant(meshes.fine, (1.0, 1.0)), fem.Constant(meshes.fine, 0.0)
    profile = strength * ufl.conditional(abs(x - 0.3) < 0.1, 1, 0)
    inlets, errors = [slod.Dirichlet(side(0, 0), 0), slod.Dirichlet(side(1, 0), profile)], []
    for strength.value in 1, 0:
        wind.value = 1, 1
        space = build(meshes, diffusion=0.02, velocity=wind, boundary=inlets)
        family = space.train(parameters={wind: (0.3, 2)}, modes=8)
        wind.value, strength.value = (1.9, 0.35), 1
        errors.append(error_of(family, 0))
    assert errors[1] < 1.5 * errors[0] < 0.05


def test_training_that_fails_on_its_own_samples_warns(meshes):
    y, kelvin = ufl.SpatialCoordinate(meshes.fine)[1], fem.Constant(meshes.fine, 300.0)
    arrhenius = 1e4 * ufl.exp(-1 / (8.617e-5 * (kelvin + 20 * y)))
    space = build(meshes, diffusion=arrhenius, velocity=(0, 0))
    with pytest.warns(slod.AccuracyWarning, match="held back"):
        space.train(parameters={kelvin: (300, 1000)}, modes=2)


def test_a_robin_coefficient_over_the_facets_area_is_trained():
    meshes = create_pair("triangle", 3, 3)
    penalty = fem.Constant(meshes.fine, 1.0)
    wall = slod.Robin(lambda x: True, penalty / ufl.FacetArea(meshes.fine), 0)
    space = build(meshes, diffusion=1, boundary=[wall])
    family = space.train(parameters={penalty: (0.5, 2)}, modes=2)
    penalty.value = 1.9
    assert error_of(family) < 1e-2


def test_an_event_that_training_did_not_sample_is_followed_or_told(meshes):
    t = fem.Constant(meshes.fine, 0.0)
    space = build(meshes, reaction=ufl.conditional(abs(t - 0.6137) < 1e-4, 30, 0) + t)
    family = space.train(parameters={t: (0, 1)}, dt=0.05, modes=2)
    problem, outputs = family.problem, family.prepare_outputs(points=[(0.5, 0.5)])
    ours, fine = (each.create_stepper(0.5) for each in (family, problem))
    t.value = 0.6137
    exact = problem.create_stepper(1, problem.solve_fine(1))
    fine.step(1)
    for error in (
        lambda: relative_error(problem, family.solve(1), exact.solution()),
        lambda: abs(outputs(ones(meshes)) / exact.prepare_outputs(points=[(0.5, 0.5)])() - 1),
        lambda: ours.step(1) or difference(problem, ours, fine),
    ):
        with warnings.catch_warnings(record=True, action="always") as told:
            assert error() < 0.05 or told


@pytest.mark.slow
def test_what_the_interpolation_misses_counts_in_a_run(meshes):
    place = fem.Constant(meshes.fine, (0.5, 0.5))
    r = ufl.SpatialCoordinate(meshes.fine) - place
    space = build(meshes, reaction=300 * ufl.exp(-ufl.dot(r, r) / 0.003))
    with warnings.catch_warnings(action="ignore"):
        family = space.train(parameters={place: (0.1, 0.9)}, dt=0.05, modes=10)
    place.value = 0.55, 0.8
    with pytest.warns(slod.AccuracyWarning, match="interpolated"):
        family.create_stepper(0.05).advance_to(1, 1)
    with pytest.warns(slod.AccuracyWarning, match="at these parameters"):
        family.prepare_outputs(points=[(0.7, 0.8)])(ones(meshes))
