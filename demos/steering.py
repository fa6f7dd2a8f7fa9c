"""Steer an inlet's temperature in time, so that the outlet's mean follows a target.

The inlet's Constant is the model's input. The result is checked on the fine model.
"""

from collections.abc import Iterator

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
import ufl
from _fitting import create_aquifer, draw, run_finely
from dolfinx import fem
from scipy import optimize

import slod_fenicsx as slod

from _common import create_parser, report, say, timed

options = create_parser(__doc__).parse_args()
meshes, q = create_aquifer(options.size)
DT, STEPS, SMOOTHING = 0.04, 150, 1e-2
times = DT * np.arange(1, STEPS + 1)
target = np.where(times > 1.5, np.sin(np.pi * (times - 1.5) / 2.25) ** 2, 0)[:, None]

inflow = fem.Constant(meshes.fine, 0.0)
inlet = slod.Dirichlet(lambda x: np.isclose(x[0], 0), inflow)
problem = slod.ConvectionDiffusion(meshes, diffusion=0.02, velocity=q, boundary=[inlet])
v, x = ufl.TestFunction(problem.function_space), ufl.SpatialCoordinate(meshes.fine)
outlet = [ufl.conditional(x[0] > 1 - 1e-9, 1, 0) * v * ufl.ds]

space, building = timed(slod.create_space, problem, 1, degree=2)
model, reducing = timed(space.reduce, [inflow], functionals=outlet, dt=DT, steps=STEPS)


def cost(control: np.ndarray) -> tuple[float, np.ndarray]:
    """Return ‖y − target‖² plus a penalty on the control's jumps, and its gradient."""
    w, jumps = control[:, None], np.diff(control, prepend=0)
    miss = model.simulate(w) - target
    gradient = model.gradient(w, 2 * miss)[0][:, 0] - 2 * SMOOTHING * np.diff(jumps, append=0)
    return np.square(miss).sum() + SMOOTHING * jumps @ jumps, gradient


best, steering = timed(optimize.minimize, cost, np.zeros(STEPS), jac=True, bounds=STEPS * [(-1, 2)])


def follow() -> Iterator[int]:
    """Yield no source, with the inlet's temperature set for each step."""
    for inflow.value in best.x:
        yield 0


fine, fine_seconds = timed(run_finely, problem.create_stepper(DT), follow(), functionals=outlet)
gaps = {"model_to_fine": model.simulate(best.x[:, None]) - fine, "fine_to_target": fine - target}
row = {name: np.linalg.norm(each) / np.linalg.norm(target) for name, each in gaps.items()}
report(options.output / "steering.csv", [row])
say(f"A model of order {model.order} took {building + reducing:.1f} s, steering {steering:.2f} s.")
say(f"The plain way takes {fine_seconds:.1f} s for each of {2 * best.nfev} fine and adjoint runs.")
curves = {"target": target, "outlet, on the fine mesh": fine, "inlet": best.x}
draw(options.output / "steering.png", times, {"temperatures": curves})
