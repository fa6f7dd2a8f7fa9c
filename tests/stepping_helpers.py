"""What the tests of time stepping share."""

import functools

import numpy as np
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx._basis.functions import Basis
from slod_fenicsx._equation.boundary_terms import Boundary
from slod_fenicsx._equation.cell_matrices import CellMatrices
from slod_fenicsx._equation.samples import Coefficients
from slod_fenicsx._meshes.blocks import Blocks
from slod_fenicsx._responses.interiors import Interiors

from helpers import create_pair, create_problem, relative_error

SCHEMES = {"euler": 1, "bdf2": 2, "crank_nicolson": 2}


def hill(x, deviation=0.12):
    return np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.35) ** 2) / (2 * deviation**2))


def difference(problem, stepper, fine):
    return relative_error(problem, stepper.solution(), fine.solution(), "l2")


def follow(space, f=1, initial=0, dt=0.02, steps=5, **arguments):
    """Return a stepper's last error against the fine one."""
    pair = [each.create_stepper(dt, initial, **arguments) for each in (space, space.problem)]
    for stepper in pair * steps:
        stepper.step(f)
    return difference(space.problem, *pair)


@functools.cache
def small_space():
    return slod.create_space(create_problem(create_pair(n=6)), 1, degree=2)


def forbid_fine_work(patch, but=""):
    def refuse(*_, **__):
        raise AssertionError("a step worked on the fine mesh")

    for owner, names in {
        fem: "assemble_vector assemble_scalar assemble_matrix",
        Blocks: "assemble assemble_bound",
        Boundary: "evaluate evaluate_part",
        CellMatrices: "apply",
        Coefficients: "__init__",
        Basis: "combine test",
        Interiors: "expand reduce",
    }.items():
        for name in set(names.split()) - {but}:
            patch.setattr(owner, name, refuse)
