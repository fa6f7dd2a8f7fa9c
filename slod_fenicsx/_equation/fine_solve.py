"""The fine finite element system. It serves as a reference; no SLOD result comes from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from .._support.exceptions import SLODError
from .._support.linear import Solver, direct_options
from .._support.ownership import Owned
from .._support.refinement import SolverError
from .._support.typing import Floats
from .boundary_terms import BoundaryData
from .forms import bilinear_form
from .operator import Operator, scatter_robin

# A system is singular if rounding its matrix can change a solution by this fraction. Singular
# systems measure 0.8 and more, and a contrast of 1e13 in the diffusion 0.08.
SINGULAR_SENSITIVITY = 0.25


def assemble_matrix(operator: Operator) -> PETSc.Mat:
    """Return the distributed matrix, with the Robin terms but before the Dirichlet conditions."""
    meshes, width = operator.meshes, operator.template.num_skeleton
    u, v = ufl.TrialFunction(meshes.blocks.space), ufl.TestFunction(meshes.blocks.space)
    matrix = petsc.assemble_matrix(
        meshes.bind(bilinear_form(operator.coefficients.fine_terms, u, v))
    )
    extra = scatter_robin(
        operator.own_robin, meshes.blocks.dofs[:, :width], len(meshes.blocks.entry_of_dof)
    )
    csr = (extra.indptr.astype(PETSc.IntType), extra.indices.astype(PETSc.IntType), extra.data)
    matrix.setValuesLocalCSR(*csr, addv=True)
    matrix.assemble()
    return matrix


class FineSystem:
    """A fine matrix, factored with its Dirichlet conditions, for any load and data. Collective.

    Args:
        operator: Says which nodes are fixed.
        matrix: As `assemble_matrix` gives it. The system takes it over.
    """

    def __init__(self, operator: Operator, matrix: PETSc.Mat) -> None:
        self._blocks, self._own_fixed = operator.meshes.blocks, operator.own_fixed
        index_map = self._blocks.space.dofmap.index_map
        self._size = index_map.size_local
        self._fixed = self._blocks.dofs[:, : operator.template.num_skeleton][operator.own_fixed]
        self._rows = np.unique(self._fixed[self._fixed < self._size])
        # The columns of the fixed nodes are about to be cleared, and each lift needs them.
        self._whole = matrix.copy()
        self._known, self._lifted = matrix.createVecs()
        self._owned = Owned(operator.comm, self._whole, self._known, self._lifted)

        # A diagonal of the matrix's own size keeps it well scaled in any units.
        rows = (self._rows + index_map.local_range[0]).astype(PETSc.IntType)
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
        return self.solve_assembled(self._blocks.join_shares(load).x.array, data.values, name)

    def solve_assembled(self, load: Floats, values: Floats, name: str) -> fem.Function:
        """Solve for a whole load at the own dofs, and the ``values`` of a `BoundaryData`."""
        u = self._blocks.create_function(name)
        u.x.array[self._fixed] = values[self._own_fixed]
        self._known.array_w[:] = u.x.array[: self._size]
        self._whole.mult(self._known, self._lifted)
        rest = load[: self._size] - self._lifted.array_r
        rest[self._rows] = 0
        with _fine_failures():
            u.x.array[: self._size] += self._solver.solve(rest[:, None])[:, 0]
        u.x.scatter_forward()
        return u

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
    matrix = assemble_matrix(operator)
    with FineSystem(operator, matrix) as system:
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
