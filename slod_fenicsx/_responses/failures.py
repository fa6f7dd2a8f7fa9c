"""Failures of the local solves."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._support.exceptions import LocalSolveError
from .._support.refinement import SolverError


@contextmanager
def local_failures(place: str) -> Iterator[None]:
    """Turn a failure of LAPACK or PETSc into an exception that says what to change."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            yield
    except (np.linalg.LinAlgError, FloatingPointError, SolverError) as error:
        raise LocalSolveError(
            f"the local solve on {place} failed: {error}. Give each inflow a Dirichlet or Robin "
            "condition, check a negative reaction or Robin coefficient, and loosen or remove any "
            "petsc_options. For a problem by coefficients, keep stabilization='supg' or add "
            "refinements. A form has singular patches if it is a saddle point that is neither "
            "stabilized nor penalized, such as Stokes' problem; or if an unknown has no term on "
            "some cells"
        ) from error
