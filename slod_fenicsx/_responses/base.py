"""What a backend must offer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np

from .._equation.boundary_terms import BoundaryData
from .._support.exceptions import LocalSolveError
from .._support.linear import SolverError
from .._support.typing import Floats, Ints
from .layout import Layout

# Gives the boundary data on the cells of some patches, which it takes by their indices.
DataSource = Callable[[Ints], BoundaryData]


class Responses(NamedTuple):
    """The solutions on a batch of patches of one shape.

    There is one *column* for each cell of a patch, whose source is the cell's indicator, and a
    last one for the boundary data if there are any.

    Attributes:
        indices: Which of the given patches these are.
        values: The responses, shape (patches, nodes, columns); zero at Dirichlet nodes.
        flux: The residual on the rim, shape (patches, rim nodes, columns).
        mass: The rim's lumped mass matrix, shape (patches, rim nodes).
        nodes: The nodes of each cell, shape (cells, the backend's width).
    """

    indices: Ints
    values: Floats
    flux: Floats
    mass: Floats
    nodes: Ints


class Backend(Protocol):
    """A way to solve on patches.

    A backend is made collectively from the operator, the cells of the patches that this rank will
    solve on, and the cells of all those that these stand for. `complete` is its last use.

    Attributes:
        width: For how many of a cell's nodes, from the first, `solve` gives values.
    """

    width: int

    def solve(self, layout: Layout, cells: Ints, data: DataSource | None) -> Iterator[Responses]:
        """Solve on patches of one shape, whose ``cells`` have shape (patches, cells)."""

    def complete(self, cells: Ints, values: Floats, sources: Floats) -> Floats:
        """Extend ``width`` values on each of these own cells, given its source, to all nodes."""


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
            "any petsc_options"
        ) from error
