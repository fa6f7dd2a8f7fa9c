"""Time a reduced model of the aquifer with a million unknowns, against fine runs by BiCGStab.

It has two parameters, one well, ten sensors and 500 steps. With --fine-cells 256 it takes
two minutes.
"""

import argparse
import itertools

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
from aquifer import DT, PlainStepper, pulse, time_steps
from dolfinx import fem, geometry
from learning import create_flows
from threadpoolctl import threadpool_limits

import slod_fenicsx as slod

from _measure import PRECONDITIONERS, median_seconds, peak_megabytes, timed
from run import print_table

STEPS, TOLERANCE, WELL, EPS, DECAY = 500, 1e-2, (0.25, 0.5), 3e-3, 1.3
SENSORS = np.mgrid[0.4:0.8:5j, 0.45:0.55:2j].reshape(2, -1).T


def main(fine_cells: int) -> None:
    """Reduce; then make one fine run at values that the model has not seen, and compare."""
    meshes, flows = create_flows(16, fine_cells)
    eps, decay = fem.Constant(meshes.fine, 4e-3), fem.Constant(meshes.fine, 1.5)

    def make() -> slod.ReducedModel:
        problem = slod.ConvectionDiffusion(
            meshes, diffusion=eps, velocity=flows[0], reaction=decay, stabilization=None
        )
        return slod.create_space(problem, 1, degree=2).reduce(
            [slod.PointSource([WELL])],
            points=SENSORS,
            parameters={eps: (2e-3, 8e-3), decay: (0, 3)},
            dt=DT,
            steps=STEPS,
            tolerance=TOLERANCE,
        )

    (model, making), megabytes = timed(make), peak_megabytes()
    w, mu = np.array([[pulse(step)] for step in range(STEPS)]), [EPS, DECAY]
    running = median_seconds(lambda: model.gradient(w, model.simulate(w, mu), mu))

    space = fem.functionspace(meshes.fine, ("Lagrange", 1))
    plain, assembling = timed(lambda: PlainStepper(space, EPS, flows[:1]))
    plain.matrices[1].axpy(DECAY, plain.matrices[0])
    plain.load.array[:] = np.isclose(space.tabulate_dof_coordinates()[:, :2], WELL).all(axis=1)
    # The fine steppers race over a few steps, and the quickest makes the run.
    solvers = [
        each | {"ksp_type": "bcgs", "ksp_rtol": 1e-4, "ksp_max_it": 99}
        for each in PRECONDITIONERS.values()
    ]
    best = min(solvers, key=lambda each: time_steps(plain.run(each, lambda _: 0), 6)[2])
    points, u = np.pad(SENSORS, ((0, 0), (0, 1))), fem.Function(space)
    near = geometry.compute_collisions_points(geometry.bb_tree(meshes.fine, 2), points)

    def read(values: np.ndarray) -> np.ndarray:
        u.x.array[:] = values
        return u.eval(points, near.array[near.offsets[:-1]])[:, 0]

    steps = itertools.islice(plain.run(best, lambda _: 0), STEPS)
    fine, stepping = timed(lambda: np.array(list(map(read, steps))))
    row = {
        "order": model.order,
        "its own error": model.error,
        "from the fine run": np.linalg.norm(model.simulate(w, mu) - fine) / np.linalg.norm(fine),
        "fine run, s": (seconds := assembling + stepping),
        "making it, in fine runs": making / seconds,
        "MB": megabytes,
        "a run and its gradient, times as fast": seconds / running,
    }
    print_table("A reduced model", [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fine-cells", type=int, choices=[128, 256, 512, 1024], default=1024)
    with threadpool_limits(1):
        main(parser.parse_args().fine_cells)
