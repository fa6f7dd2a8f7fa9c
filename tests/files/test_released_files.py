"""What a release saved opens whole, and gives the answers that it gave then."""

import json

import basix
import numpy as np
import pytest

import slod_fenicsx as slod

from helpers import error_of
from saved_cases import DATA, RUNS, SPACES, Case

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning"),
]

ANSWERS = json.loads((DATA / "answers.json").read_text())


def precision(name):
    """Lifts are made anew; and on tetrahedra, release 0.3.0 integrated by another rule."""
    return 2e-3 if "tetrahedra" in name else 1e-5


@pytest.mark.parametrize("name", [name for name in SPACES if "barrier" not in name])
def test_a_space_answers_as_it_did(name):
    arguments, training = SPACES[name]
    case = Case(*arguments)
    space = slod.load_space(DATA / f"{name}.h5", case.problem)
    assert space.modes == (training is not None)
    assert case.read(space.solve(1)) == pytest.approx(ANSWERS[name], rel=precision(name))
    case.turn.value = 0.5 if "parameters" in name else 0.3
    assert 1 / 3 < space.estimate_error(1).total / error_of(space) < 3


def test_a_space_whose_barrier_leaked_is_built_anew():
    case = Case(*SPACES["space_v4_tetrahedra_barrier"][0])
    space = slod.load_space(DATA / "space_v4_tetrahedra_barrier.h5", case.problem)
    assert case.read(space.solve(1)) == pytest.approx(case.read(case.build().solve(1)), rel=1e-8)


def test_old_tetrahedra_open_whatever_the_default_rule(monkeypatch):
    def as_in_the_next_basix(cell, degree, rule=basix.QuadratureType.default, *more, **named):
        if cell == basix.CellType.tetrahedron and rule.name == "default" and 4 <= degree <= 8:
            rule = basix.QuadratureType.xiao_gimbutas
        return present(cell, degree, rule, *more, **named)

    name, present = "space_v4_tetrahedra_quadratic", basix.make_quadrature
    monkeypatch.setattr(basix, "make_quadrature", as_in_the_next_basix)
    case = Case(*SPACES[name][0])
    space = slod.load_space(DATA / f"{name}.h5", case.problem)
    assert case.read(space.solve(1)) == pytest.approx(ANSWERS[name], rel=precision(name))
    with pytest.raises(ValueError, match="another diffusion"):
        slod.load_space(DATA / f"{name}.h5", Case("tetrahedron", "linear", 2).problem)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_ends_as_it_did(name):
    arguments, training = RUNS[name]
    case = Case(*arguments)
    owner = case.problem if training == "fine" else case.build()
    stepper = owner.load_stepper(DATA / f"{name}.h5")
    assert stepper.time == pytest.approx(0.09)
    assert case.finish(stepper) == pytest.approx(np.array(ANSWERS[name]), rel=precision(name))


def test_a_reduced_model_answers_as_it_did():
    outputs = slod.load_model(DATA / "model_v1.h5").simulate(np.ones((4, 2)), [0.5])
    assert outputs == pytest.approx(np.array(ANSWERS["model_v1"]), rel=1e-10)
