"""The problems behind the files in tests/data/, and what they answered when they were saved.

`python tests/saved_cases.py` writes those that are missing. A file is never rewritten.
"""

import json

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem, mesh

import slod_fenicsx as slod

from helpers import ROOT, WORLD, create_box, side

DATA = ROOT / "tests" / "data"


class Case:
    """A problem with a parameter, a clock in its boundary values, and three sensors."""

    def __init__(self, cell_type, diffusion="linear", element_degree=1, has_inflow=True, count=0):
        is_3d = cell_type == "tetrahedron"
        kind = mesh.CellType[cell_type]
        coarse = mesh.create_unit_cube(WORLD, 4, 1, 1, kind) if is_3d else create_box(cell_type, 4)
        meshes = slod.create_mesh_pair(coarse, 2 if element_degree == 1 else 1)
        meshes = slod.cluster_mesh(meshes.fine, count) if count else meshes
        self.x = x = ufl.SpatialCoordinate(meshes.fine)
        self.t, self.turn = fem.Constant(meshes.fine, 0.0), fem.Constant(meshes.fine, 0.3)
        diffusions = {
            "linear": 0.5 + 0.1 * x[1],
            "smooth": lambda x: 0.5 + 0.1 * np.sin(5 * x[1]),
            "barrier": lambda x: np.where(abs(x[0] - 0.5) < 0.125, 0.01, 1),
            "small": 1e-3,
        }
        boundary = [slod.Dirichlet(side(0, 0), self.t * x[1]), slod.Robin(side(0, 1), 0.5, 0.2)]
        self.problem = slod.ConvectionDiffusion(
            meshes,
            diffusion=diffusions[diffusion],
            velocity=(1, self.turn, 0.2)[: len(x)],
            boundary=boundary + [slod.Dirichlet(side(1, 0), 0)] * has_inflow,
            element_degree=element_degree,
        )
        self.points = np.array([(0.7, 0.6, 0.4), (0.3, 0.45, 0.6), (0.9, 0.2, 0.7)])[:, : len(x)]
        self.degree = 0 if is_3d else 1

    def build(self, training=None):
        space = slod.create_space(self.problem, 1, degree=self.degree)
        if training is None:
            return space
        parameters = {self.turn: (0.1, 0.6)} if "parameters" in training else None
        return space.train(parameters=parameters, dt=0.02 if "time" in training else None, modes=1)

    def read(self, u):
        return self.problem.create_stepper(1, u).prepare_outputs(points=self.points)()

    def start(self, owner, **more):
        self.t.value = 0
        stepper = owner.create_stepper(
            0.02, self.x[0], capacity=1 + self.x[0], reaction=0.5, **more
        )
        stepper.advance_to(0.09, 1, clock=self.t)
        return stepper

    def reduce(self):
        arguments = {
            "parameters": {self.turn: (0.1, 0.6)},
            "dt": 0.05,
            "steps": 4,
            "tolerance": 0.1,
        }
        return self.build().reduce([1, self.t], points=self.points, **arguments)

    def finish(self, stepper):
        stepper.advance_to(0.2, 1, clock=self.t)
        return stepper.prepare_outputs(points=self.points)()


# By file: the arguments of the case, and what the space was trained for.
SPACES = {
    "space_v4_tetrahedra": (("tetrahedron",), None),
    "space_v4_tetrahedra_quadratic": (("tetrahedron", "smooth", 2), None),
    "space_v4_tetrahedra_barrier": (("tetrahedron", "barrier"), None),
    "space_v4_tetrahedra_parameters": (("tetrahedron", "smooth", 3), "parameters"),
    "space_v4_time": (("quadrilateral",), "time"),
    "space_v4_parameters": (("quadrilateral", "small"), "parameters and time"),
    "space_v5": (("quadrilateral", "smooth"), None),
    "space_v5_clusters": (("triangle", "linear", 1, True, 9), None),
    "space_v5_parameters": (("quadrilateral", "small"), "parameters and time"),
}
RUNS = {
    "stepper_v1_fine": (("quadrilateral",), "fine"),
    "stepper_v1_iterated": (("quadrilateral", "small", 1, False), None),
    "stepper_v1_parameters": (("quadrilateral",), "parameters and time"),
    "stepper_v1_tetrahedra": (("tetrahedron", "smooth"), None),
    "stepper_v1_tetrahedra_fine": (("tetrahedron", "smooth"), "fine"),
    "stepper_v2": (("quadrilateral", "small"), "parameters"),
    "stepper_v3_learned": (("quadrilateral", "small"), None),
    "stepper_v2_fine": (("quadrilateral",), "fine"),
}

if __name__ == "__main__":
    answers = json.loads((DATA / "answers.json").read_text())
    for name in SPACES.keys() - answers.keys():
        arguments, training = SPACES[name]
        case = Case(*arguments)
        space = case.build(training)
        space.save(DATA / f"{name}.h5")
        answers[name] = case.read(space.solve(1)).tolist()
    for name in RUNS.keys() - answers.keys():
        arguments, training = RUNS[name]
        case = Case(*arguments)
        owner = case.problem if training == "fine" else case.build(training)
        stepper = case.start(owner, **{"tolerance": 1e-6} if "learned" in name else {})
        stepper.save(DATA / f"{name}.h5")
        answers[name] = case.finish(stepper).tolist()
    if "model_v1" not in answers:
        (model := Case("quadrilateral").reduce()).save(DATA / "model_v1.h5")
        answers["model_v1"] = model.simulate(np.ones((4, 2)), [0.5]).tolist()
    (DATA / "answers.json").write_text(json.dumps(answers, indent=1) + "\n")
