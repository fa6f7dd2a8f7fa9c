"""The plain backend: cut each patch out with DOLFINx, assemble the forms, and solve with PETSc."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse

from .._equation.boundary_terms import BoundaryData
from .._equation.forms import upwinded
from .._equation.operator import Operator, scatter_robin
from .._equation.samples import fill
from .._meshes.refine import dofs_by_cell, refine
from .._support.compat import LISTED, bind
from .._support.linear import PETSC_LU, Options, Solver, create_matrix, direct_options
from .._support.typing import Floats, Ints
from .base import DataSource, Responses
from .layout import Layout

# Up to this many unknowns, by dimension, PETSc's own LU beats MUMPS.
SMALL_PATCH = {1: np.inf, 2: 20_000, 3: 1_000}


class SubmeshBackend:
    """Solves on patches that consist of the ``needed`` cells; see `Backend`."""

    def __init__(
        self, operator: Operator, needed: Ints, used: Ints, options: Options | None = None
    ) -> None:
        self._operator, self._needed, self._options = operator, needed, options
        self.width = operator.template.num_nodes

        # Cutting a submesh is collective, so each rank cuts from a serial copy of what it needs.
        if len(needed):
            self._mesh, self._children = refine(operator.topology, needed, MPI.COMM_SELF)
        self._samples = {
            name: operator.fetch(needed, values)
            for name, values in operator.coefficients.sampled.items()
        }
        self._robin = operator.fetch(needed, operator.own_robin)

        bench, compile_form = operator.workbench, operator.meshes.compile
        domain = bench.space.mesh
        v, cellwise = ufl.TestFunction(bench.space), fem.functionspace(domain, ("DG", 0))
        source = ufl.TrialFunction(cellwise)
        self._load = compile_form(source * upwinded(bench.terms, v) * bench.terms.dx)
        self._mass = compile_form(v * ufl.ds(LISTED, domain=domain, degree=1))

    def solve(self, layout: Layout, cells: Ints, data: DataSource | None) -> Iterator[Responses]:
        """Solve on patches of one shape, whose ``cells`` have shape (patches, cells)."""
        count, interior = cells.shape[1], self.width - layout.nodes.shape[1]
        interior_nodes = layout.num_nodes + np.arange(count * interior).reshape(count, interior)
        nodes = np.hstack([layout.nodes, interior_nodes])
        is_inner = np.pad(~layout.on_rim & ~layout.fixed, (0, count * interior), constant_values=1)
        inner, rim = np.flatnonzero(is_inner), layout.rim

        for index in np.arange(len(cells))[:, None]:
            rows = np.searchsorted(self._needed, cells[index[0]])
            matrix, loads, mass = self._assemble(layout, rows, nodes)
            if data is not None:
                loads = np.column_stack([loads, _data_load(layout, matrix, data(index))])
            responses = np.zeros_like(loads)
            responses[inner] = self._solve(matrix[inner][:, inner], loads[inner])
            flux = matrix[rim] @ responses - loads[rim]
            yield Responses(index, responses[None], flux[None], mass[None, rim], nodes)

    def complete(self, cells: Ints, values: Floats, sources: Floats) -> Floats:
        """Return the values, which already cover all nodes."""
        return values

    def _assemble(
        self, layout: Layout, rows: Ints, nodes: Ints
    ) -> tuple[sparse.csr_array, Floats, Floats]:
        """Return a patch's matrix, its cells' loads and its rim's mass, numbered by ``nodes``."""
        operator, template = self._operator, self._operator.template
        children = self._children[rows]
        patch, cell_map, *_ = mesh.create_submesh(self._mesh, template.dim, np.sort(children, None))
        children = cell_map.sub_topology_to_topology(children.ravel(), True).reshape(children.shape)
        space = fem.functionspace(patch, ("Lagrange", 1))
        cellwise = fem.functionspace(patch, ("DG", 0))
        replace = {}
        for name, function in operator.coefficients.create_functions(patch).items():
            fill(function, children, self._samples[name][rows])
            replace[operator.workbench.functions[name]] = function

        a = bind(operator.workbench.bilinear, patch, spaces=[space, space], replace=replace)
        b = bind(self._load, patch, spaces=[space, cellwise], replace=replace)
        cells, facets = np.nonzero(layout.rim_facets)
        rim = [children[cells[:, None], template.facet_cells[facets]], template.facet_sides[facets]]
        m = bind(self._mass, patch, spaces=[space], facets=np.stack(rim, axis=2))

        dofs = np.empty(nodes.max() + 1, np.int32)
        dofs[nodes] = dofs_by_cell(operator.topology, space, children)
        parents = np.arange(len(rows)).repeat(children.shape[1])
        indicators = sparse.csr_array(
            (np.ones(children.size), (cellwise.dofmap.list[children.ravel(), 0], parents))
        )
        matrix = sparse.csr_array(fem.assemble_matrix(a).to_scipy())[dofs][:, dofs]
        matrix += scatter_robin(self._robin[rows], layout.nodes, len(dofs))
        loads = (fem.assemble_matrix(b).to_scipy() @ indicators).toarray()
        return matrix, loads[dofs], fem.assemble_vector(m).array[dofs]

    def _solve(self, matrix: sparse.csr_array, loads: Floats) -> Floats:
        if len(loads) == 0:
            return loads
        is_small = len(loads) <= SMALL_PATCH[self._operator.template.dim]
        defaults = PETSC_LU if is_small else direct_options()
        with Solver(
            create_matrix(MPI.COMM_SELF, matrix), defaults, "slod_patch_", self._options
        ) as solver:
            return solver.solve(loads)


def _data_load(layout: Layout, matrix: sparse.csr_array, data: BoundaryData) -> Floats:
    values = np.zeros(matrix.shape[0])
    values[layout.nodes] = data.values[0]
    return np.bincount(layout.nodes.ravel(), data.loads.ravel(), len(values)) - matrix @ values
