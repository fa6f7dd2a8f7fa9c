"""Adaptive steps see all that steps of dt would, and a run without end is refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx._time.stepper import Stepper

from helpers import create_pair, create_problem, side
from stepping_helpers import difference, hill, small_space

pytestmark = pytest.mark.parallel

PLACES = ["factor", "profile", "point", "numpy", "reaction", "dirichlet", "neumann", "parameter"]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.sweep(3)
def test_a_pulse_of_three_steps_is_seen_wherever_the_clock_is(place):
    meshes = create_pair(n=4, refinements=2)
    t, x = fem.Constant(meshes.fine, 0.0), ufl.SpatialCoordinate(meshes.fine)[0]
    pulse = ufl.conditional(abs(t - 3.81) < 0.015, 1, 0)
    arguments = {
        "dirichlet": {"boundary": [slod.Dirichlet(side(0, 0), pulse)]},
        "neumann": {"boundary": [slod.Dirichlet(side(0, 0), 0), slod.Neumann(side(1, 0), pulse)]},
        "reaction": {"reaction": 50 * pulse},
        "parameter": {"reaction": 50 * pulse},
    }.get(place, {})
    f = {
        "factor": pulse * x,
        "profile": ufl.conditional(abs(t + x / 100 - 3.81) < 0.015, 1, 0),
        "numpy": lambda x: hill(x, 0.3) * (abs(t.value - 3.81) < 0.015),
        "point": pulse * slod.PointSource([(0.4, 0.4)]),
    }.get(place, 1 * ("reaction" in arguments))
    owner = problem = create_problem(meshes, diffusion=0.02, velocity=(0.1, 0), **arguments)
    if place != "reaction":
        owner = slod.create_space(problem, 1, degree=2)
    if place == "parameter":
        t.value = 3.81
        owner = owner.train(parameters={t: (3.7, 4)}, dt=0.01, modes=2)
    start = 3.7 if place == "parameter" else 0
    t.value = start
    adaptive, equal = (
        owner.create_stepper(0.01, float("reaction" in arguments), time=start) for _ in range(2)
    )
    adaptive.advance_to(4, f, clock=t, tolerance=1e-2)
    equal.advance_to(4, f, clock=t)
    # Equal steps catch the pulse's ends only to a step.
    assert difference(problem, adaptive, equal) < 0.35


@pytest.mark.parametrize("scheme", ["euler", "bdf2", "crank_nicolson"])
@pytest.mark.parametrize("start", [0.004, 0.207, 0.601])
@pytest.mark.parametrize("is_numpy", [False, True])
@pytest.mark.sweep(4)
def test_a_switched_source_brings_its_whole_mass(scheme, start, is_numpy):
    problem = create_problem(create_pair(n=2, refinements=2), velocity=(0, 0), boundary=[])
    t, centre = (fem.Constant(problem.meshes.fine, each) for each in (0.0, start + 0.012))

    def by_numpy(x):
        return 0 * x[0] + (abs(t.value - centre.value) < 0.012)

    stepper = slod.create_space(problem, 1).create_stepper(0.01, scheme=scheme)
    f = by_numpy if is_numpy else ufl.conditional(abs(t - centre) < 0.012, 1, 0)
    stepper.advance_to(0.8, f, clock=t, tolerance=1e-3)
    assert stepper.means() == pytest.approx(0.024, rel=1e-3)


@pytest.mark.parametrize("peak", [3.23, 3.5])
def test_no_steps_are_spent_on_a_pulses_negligible_tail(peak, monkeypatch):
    space, steps, attempt = small_space(), [], Stepper._attempt
    t, centre = (fem.Constant(space.problem.meshes.fine, each) for each in (0.0, peak))
    monkeypatch.setattr(Stepper, "_attempt", lambda *given: steps.append(1) or attempt(*given))
    f = ufl.exp(-(((t - centre) / 0.04) ** 2))
    space.create_stepper(0.01).advance_to(4, f, clock=t, tolerance=1e-2)
    assert len(steps) < 400


def test_too_many_steps_or_points_are_refused():
    stepper = small_space().create_stepper(0.1, scheme="euler")
    with pytest.raises(ValueError, match=r"time=1e\+15 .* at most 1e\+07"):
        stepper.advance_to(1e15, 1)
    with pytest.raises(ValueError, match=r"tolerance=1e-12 .* at most 1e\+07"):
        stepper.advance_to(1, 1, tolerance=1e-12)
    assert stepper.time == 0
    for owner in stepper, small_space():
        with pytest.raises(ValueError, match=r"points.*100,?001"):
            owner.prepare_outputs(points=np.full((100_001, 2), 0.5))
