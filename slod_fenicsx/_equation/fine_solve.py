"""The fine finite element system. It serves as a reference; no SLOD result comes from it."""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from .._support.exceptions import SLODError
from .._support.linear import Solver, SolverError, direct_options
from .._support.typing import Floats
from .boundary_terms import BoundaryData
from .forms import Terms, bilinear_form
from .operator import Operator, scatter_robin


def assemble_matrix(operator: Operator, terms: Terms) -> PETSc.Mat:
    """Return the distributed matrix, with the Robin terms but before the Dirichlet conditions."""
    meshes, width = operator.meshes, operator.template.num_skeleton
    u, v = ufl.TrialFunction(meshes.blocks.space), ufl.TestFunction(meshes.blocks.space)
    matrix = petsc.assemble_matrix(meshes.bind(bilinear_form(terms, u, v)))
    extra = scatter_robin(
        operator.own_robin, meshes.blocks.dofs[:, :width], len(meshes.blocks.entry_of_dof)
    )
    csr = (extra.indptr.astype(PETSc.IntType), extra.indices.astype(PETSc.IntType), extra.data)
    matrix.setValuesLocalCSR(*csr, addv=True)
    matrix.assemble()
    return matrix


def solve_fine(operator: Operator, load: Floats, data: BoundaryData) -> fem.Function:
    """Solve the fine system for the blocks of a load. Collective."""
    meshes, width = operator.meshes, operator.template.num_skeleton
    index_map = meshes.blocks.space.dofmap.index_map
    owned = index_map.size_local
    load = load.copy()
    load[:, :width] += data.loads
    right, u = meshes.blocks.join_shares(load), meshes.blocks.create_function("reference")
    fixed = meshes.blocks.dofs[:, :width][operator.own_fixed]
    u.x.array[fixed] = data.values[operator.own_fixed]

    matrix = assemble_matrix(operator, operator.coefficients.fine_terms)
    known, rest = matrix.createVecs()
    known.array[:], rest.array[:] = u.x.array[:owned], right.x.array[:owned]
    # A diagonal of the matrix's own size keeps it well scaled in any units.
    scale = matrix.norm(PETSc.NormType.INFINITY)
    rows = np.unique(fixed[fixed < owned]) + index_map.local_range[0]
    matrix.zeroRowsColumns(rows.astype(PETSc.IntType), scale, known, rest)
    loads = rest.array[:, None].copy()
    known.destroy()
    rest.destroy()
    try:
        with Solver(matrix, direct_options(), "slod_fine_") as solver:
            u.x.array[:owned] = solver.solve(loads)[:, 0]
    except SolverError as error:
        raise SLODError(
            f"the fine solve failed: {error}. Check that the problem is well posed and that its "
            "factorization fits in memory"
        ) from None
    u.x.scatter_forward()
    return u
