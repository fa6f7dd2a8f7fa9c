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
            f"the local solve on {place} failed: {error}. Keep stabilization='supg' or add "
            "refinements, check a negative reaction or Robin coefficient, and loosen or remove "
            "any petsc_options. A saddle point, such as Stokes' problem, has singular patches "
            "unless its form is stabilized or penalized"
        ) from error
