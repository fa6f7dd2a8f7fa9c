"""Fit a dispersivity, a decay and a retardation to noisy breakthrough curves.

The reduced model gives the misfit's gradient by its adjoint. The plain way takes four fine runs for
each, by differences.
"""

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
DT, STEPS, NOISE, TRUTH = 0.02, 80, 0.02, (0.022, 0.6, 1.4)
SENSORS, times = [(0.5, 0.5), (0.7, 0.45), (0.8, 0.6)], DT * np.arange(1, STEPS + 1)

dispersivity, decay, retardation = (fem.Constant(meshes.fine, each) for each in TRUTH)
problem = slod.ConvectionDiffusion(
    meshes,
    diffusion=1e-3 + dispersivity * ufl.sqrt(ufl.dot(q, q)),
    velocity=q,
    reaction=decay,
    stabilization=None,
)
well, rates = slod.PointSource([(0.2, 0.5)]), 1.0 * (times < 0.21)

# The measurements: a fine run at the true values, with noise of 2% of the peak.
stepper = problem.create_stepper(DT, capacity=retardation)
exact, fine_seconds = timed(run_finely, stepper, [each * well for each in rates], points=SENSORS)
sigma = NOISE * exact.max()
data = exact + sigma * np.random.default_rng(0).standard_normal(exact.shape)

ranges = {dispersivity: (0.015, 0.04), decay: (0, 2), retardation: (1, 2)}
space, building = timed(slod.create_space, problem, 1, degree=2)
model, reducing = timed(
    space.reduce,
    [well],
    points=SENSORS,
    parameters=ranges,
    capacity=retardation,
    dt=DT,
    steps=STEPS,
    tolerance=3e-3,
)
(low, high), w = np.transpose(list(ranges.values())), rates[:, None]


def misfit(unit: np.ndarray) -> tuple[float, np.ndarray]:
    """Return χ²/2 and its gradient, for parameters that are scaled to run from 0 to 1."""
    mu = low + unit * (high - low)
    residual = (model.simulate(w, mu) - data) / sigma
    return np.square(residual).sum() / 2, model.gradient(w, residual / sigma, mu)[1] * (high - low)


fit, fitting = timed(optimize.minimize, misfit, np.full(3, 0.5), jac=True, bounds=3 * [(0, 1)])
found = low + fit.x * (high - low)

# Intervals of 95%, from the covariance σ² (JᵀJ)⁻¹ for the Jacobian J of the curves.
jacobian = optimize.approx_fprime(found, lambda mu: model.simulate(w, mu).ravel(), 1e-10 * high)
margins = 1.96 * sigma * np.sqrt(np.linalg.inv(jacobian.T @ jacobian).diagonal())
names = "dispersivity", "decay", "retardation"
rows = [
    {"parameter": name, "truth": truth, "found": value, "margin": margin}
    for name, truth, value, margin in zip(names, TRUTH, found, margins, strict=True)
]
report(options.output / "breakthrough.csv", rows)
say(f"A model of order {model.order} took {building + reducing:.1f} s, the fit {fitting:.2f} s.")
say(f"The plain way's {4 * fit.nfev} fine runs would take {4 * fit.nfev * fine_seconds:.0f} s.")
curves = {"measured": data, "fitted": model.simulate(w, found)}
draw(options.output / "breakthrough.png", times, {"three sensors": curves})
