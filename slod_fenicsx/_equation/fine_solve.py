"""The fine finite element system. It serves as a reference; no SLOD result comes from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._support.exceptions import SLODError
from .._support.linear import Solver, direct_options
from .._support.ownership import Owned
from .._support.refinement import SolverError
from .._support.typing import Bools, Floats
from .boundary_terms import BoundaryData
from .operator import Operator

# A system is singular if rounding its matrix can change a solution by this fraction. Singular
# systems measure 0.8 and more, and a contrast of 1e13 in the diffusion 0.08.
SINGULAR_SENSITIVITY = 0.25


class FineSystem:
    """An operator, factored with its Dirichlet conditions, for any load and data. Collective."""

    def __init__(self, operator: Operator) -> None:
        self._blocks = operator.meshes.blocks
        self._coarse = operator.cells
        matrix = operator.fine_matrix()
        first, end = matrix.getOwnershipRange()
        self._size = end - first
        self._rows = np.flatnonzero(self._join(operator.own_dirichlet).x.array[: self._size])
        # The columns of the fixed nodes are about to be cleared, and each lift needs them.
        self._whole = matrix.copy()
        self._known, self._lifted = matrix.createVecs()
        self._owned = Owned(operator.comm, self._whole, self._known, self._lifted)

        # A diagonal of the matrix's own size keeps it well scaled in any units.
        rows = (self._rows + first).astype(PETSc.IntType)
        matrix.zeroRowsColumns(rows, matrix.norm(PETSc.NormType.INFINITY))
        with _fine_failures():
            self._solver = Solver(matrix, direct_options(ranks=operator.comm.size), "slod_fine_")
            sensitivity = self._solver.rounding_sensitivity()
        if sensitivity > SINGULAR_SENSITIVITY:
            self.destroy()
            raise SLODError(
                "the fine solve failed: the system is singular to working precision, so the "
                "problem has no unique solution that it could find. Give a closed domain a "
                "reaction or an outlet and an inflow a Dirichlet condition, and check a negative "
                "reaction or Robin coefficient"
            )

    def solve(self, load: Floats, data: BoundaryData, name: str = "reference") -> fem.Function:
        """Solve for the blocks of a load, and the boundary data."""
        load = load.copy()
        load[:, : data.loads.shape[1]] += data.loads
        summed, u = self._join(self._coarse.add_up(load)).x.array, self._join(data.values, name)
        self._known.array_w[:] = u.x.array[: self._size]
        self._whole.mult(self._known, self._lifted)
        rest = summed[: self._size] - self._lifted.array_r
        rest[self._rows] = 0
        with _fine_failures():
            u.x.array[: self._size] += self._solver.solve(rest[:, None])[:, 0]
        u.x.scatter_forward()
        return u

    def _join(self, values: Floats | Bools, name: str = "f") -> fem.Function:
        """Return the function of some blocks, which may cover just the skeleton."""
        return self._blocks.join(self._coarse.as_blocks(values), name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def destroy(self) -> None:
        """Free the factors now, rather than some time after the last reference."""
        self._solver.destroy()
        self._owned.destroy()


def solve_fine(operator: Operator, load: Floats, data: BoundaryData) -> fem.Function:
    """Solve the fine system for the blocks of a load. Collective."""
    operator.check_steady()
    with FineSystem(operator) as system:
        return system.solve(load, data)


@contextmanager
def _fine_failures() -> Iterator[None]:
    try:
        yield
    except SolverError as error:
        raise SLODError(
            f"the fine solve failed: {error}. Check that the problem is well posed, as its system "
            "may be singular, and that its factorization fits in memory"
        ) from None
