"""The plain backend: cut each patch out with DOLFINx, assemble the forms, and solve with PETSc."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy import sparse

from .._equation.operator import scatter_robin
from .._equation.samples import fill
from .._meshes.refine import dofs_by_cell, refine
from .._support.compat import bind
from .._support.linear import PETSC_LU, Options, Solver, create_matrix, direct_options
from .._support.typing import Floats, Ints
from .interiors import Interiors
from .layout import Layout

# Up to this many unknowns, by dimension, PETSc's own LU beats MUMPS.
SMALL_PATCH = {1: np.inf, 2: 20_000, 3: 1_000}


class SubmeshBackend:
    """Solves on patches that consist of the ``needed`` cells. Creating one is collective."""

    def __init__(self, interiors: Interiors, needed: Ints, options: Options | None) -> None:
        self._operator = operator = interiors.operator
        self._elements, self._polynomials = interiors.elements, interiors.polynomials
        self._needed, self._options = needed, options

        # Cutting a submesh is collective, so each rank cuts from a serial copy of what it needs.
        if len(needed):
            self._mesh, self._children = refine(operator.topology, needed, MPI.COMM_SELF)
        self._samples = {
            name: operator.fetch(needed, values)
            for name, values in operator.coefficients.sampled.items()
        }
        self._trained = (
            None if interiors.trained is None else operator.fetch(needed, interiors.trained)
        )
        self._robin = operator.fetch(needed, operator.own_robin)

    def solve(self, layout: Layout, cells: Ints, load: Floats) -> Floats:
        """Return the skeleton values for each cell's polynomials, and for the load's columns."""
        interior = self._operator.template.num_nodes - layout.nodes.shape[1]
        interior_nodes = layout.num_nodes + np.arange(len(cells) * interior)
        nodes = np.hstack([layout.nodes, interior_nodes.reshape(len(cells), interior)])
        inner = np.append(layout.inner, interior_nodes)
        rows = np.searchsorted(self._needed, cells)
        matrix, loads = self._assemble(layout, rows, nodes)
        if self._trained is not None:
            trained = np.zeros((len(loads), len(cells), self._trained.shape[2]))
            trained[nodes, np.arange(len(cells))[:, None]] = self._trained[rows]
            loads = np.dstack([loads.reshape(len(loads), len(cells), -1), trained]).reshape(
                len(loads), -1
            )
        loads = np.hstack([loads, np.pad(load, ((0, len(interior_nodes)), (0, 0)))])
        responses = np.zeros_like(loads)
        responses[inner] = self._solve(matrix[inner][:, inner], loads[inner])
        return responses[: layout.num_nodes]

    def _assemble(self, layout: Layout, rows: Ints, nodes: Ints) -> tuple[sparse.csr_array, Floats]:
        """Return a patch's matrix and its polynomials' loads, numbered by ``nodes``."""
        operator, elements, polynomials = self._operator, self._elements, self._polynomials
        children = self._children[rows]
        dim = operator.template.dim
        patch, cell_map, *_ = mesh.create_submesh(self._mesh, dim, np.sort(children, None))
        children = cell_map.sub_topology_to_topology(children.ravel(), True).reshape(children.shape)
        space = fem.functionspace(patch, operator.template.lagrange)
        sources = fem.functionspace(patch, polynomials.element)
        replace = {}
        for name, function in operator.coefficients.create_functions(patch).items():
            fill(function, children, self._samples[name][rows])
            replace[elements.functions[name]] = function
        a = bind(elements.bilinear, patch, spaces=[space, space], replace=replace)
        b = bind(elements.load, patch, spaces=[space, sources], replace=replace)

        dofs = np.empty(nodes.max() + 1, np.int32)
        dofs[nodes] = dofs_by_cell(operator.topology, space, children)
        values, fine_dofs, columns = np.broadcast_arrays(
            polynomials.restrictions,
            sources.dofmap.list[children][:, :, None],
            np.arange(len(rows) * polynomials.count).reshape(len(rows), 1, -1, 1),
        )
        restrict = sparse.csr_array((values.ravel(), (fine_dofs.ravel(), columns.ravel())))
        matrix = sparse.csr_array(fem.assemble_matrix(a).to_scipy())[dofs][:, dofs]
        matrix += scatter_robin(self._robin[rows], layout.nodes, len(dofs))
        return matrix, (fem.assemble_matrix(b).to_scipy() @ restrict).toarray()[dofs]

    def _solve(self, matrix: sparse.csr_array, loads: Floats) -> Floats:
        if len(loads) == 0:
            return loads
        is_small = len(loads) <= SMALL_PATCH[self._operator.template.dim]
        defaults = PETSC_LU if is_small else direct_options()
        with Solver(
            create_matrix(MPI.COMM_SELF, matrix), defaults, "slod_patch_", self._options
        ) as solver:
            return solver.solve(loads)
