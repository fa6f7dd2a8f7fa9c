"""The reduced model as matrices."""

import numpy as np
import pytest
import ufl
from scipy.sparse.linalg import splu

import slod_fenicsx as slod

from helpers import create_pair, create_problem

DT, STEPS = 0.02, 20


def weights(time):
    return np.array([np.sin(9 * time), 1 + time])


@pytest.fixture(scope="module")
def model():
    """The space, its matrices, and the outputs of a run of backward Euler."""
    problem = create_problem(create_pair(n=6), diffusion=0.05)
    space, x = slod.create_space(problem, 1, degree=2), ufl.SpatialCoordinate(problem.meshes.fine)
    inputs = [ufl.sin(3 * x[0]), slod.PointSource([(0.3, 0.4)])]
    mass = ufl.TestFunction(problem.function_space) * ufl.dx
    outputs = {"points": [(0.6, 0.6), (0.35, 0.45)], "functionals": [mass]}
    stepper = space.create_stepper(DT, capacity=1 + x[1], scheme="euler")
    read, readings = stepper.prepare_outputs(**outputs), []
    for step in range(1, STEPS + 1):
        stepper.step([w * f for w, f in zip(weights(step * DT), inputs, strict=True)])
        readings.append(read())
    return space, space.state_space(inputs, capacity=1 + x[1], **outputs), np.array(readings)


@pytest.mark.parallel
def test_scipy_follows_the_stepper(model):
    _, (A, B, C, E), readings = model
    factors, state = splu((E - DT * A).tocsc()), np.zeros(A.shape[0])
    for step, expected in enumerate(readings, 1):
        state = factors.solve(E @ state + DT * B @ weights(step * DT))
        assert C @ state == pytest.approx(expected, abs=1e-7)


def test_pymor_follows_the_stepper(model):
    iosys = pytest.importorskip("pymor.models.iosys")
    _, (A, B, C, E), readings = model
    lti = iosys.LTIModel.from_matrices(A.tocsc(), B.toarray(), C.toarray(), E=E.tocsc())
    # A run of backward Euler and its input have transforms whose ratio is the transfer function.
    z, steps = 0.25, np.arange(1, STEPS + 1)
    transfer = lti.transfer_function.eval_tf((1 - z) / DT)
    inputs = z**steps @ np.array([weights(step * DT) for step in steps])
    assert transfer @ inputs == pytest.approx(z**steps @ readings, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("inputs", [1, [], [1, np.nan], [1, "f"], [slod.PointSource([(2, 2)])]])
def test_bad_inputs(model, inputs):
    with pytest.raises((TypeError, ValueError), match="inputs"):
        model[0].state_space(inputs, points=[(0.5, 0.5)])


@pytest.mark.slow
def test_an_input_that_finds_no_room_is_named():
    inlet = [slod.Dirichlet(lambda x: np.isclose(x[0] * x[1], 0), 0)]
    problem = create_problem(diffusion=1e-3, velocity=(1, 0.2), boundary=inlet)
    places = np.mgrid[0.1:0.6:7j, 0.2:0.7:7j].reshape(2, -1).T
    with pytest.warns(slod.AccuracyWarning, match=r"inputs\[\d\d\].*fewer inputs"):
        slod.create_space(problem, 1, degree=2).state_space(
            [slod.PointSource([each]) for each in places], points=[(0.7, 0.5)]
        )
