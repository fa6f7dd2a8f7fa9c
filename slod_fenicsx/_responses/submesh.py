"""The method as the paper states it: cut each patch out, assemble the forms, solve with PETSc."""

import functools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from scipy.sparse import linalg

from .._equation.elements import KernelElements
from .._equation.sampled_operator import SampledOperator, scatter_robin
from .._equation.samples import fill
from .._meshes.polynomials import NestedPolynomials
from .._meshes.refine import dofs_by_cell, refine
from .._support.compat import LISTED, bind
from .._support.linear import PETSC_LU, Options, Solver, create_matrix, direct_options
from .._support.typing import Floats, Ints
from .failures import local_failures
from .interiors import Interiors
from .layout import Layout

# Up to this many unknowns, by dimension, PETSc's own LU beats MUMPS.
SMALL_PATCH = {1: np.inf, 2: 20_000, 3: 1_000}


class _Submesh(NamedTuple):
    """A patch as a mesh of its own.

    Attributes:
        space: The Lagrange space on it.
        rows: Its coarse cells' places among those that the backend holds.
        children: Its fine cells within each coarse one.
        dofs: The dof at each node of each coarse cell.
        skeleton: The dof at each node of the patch's `Layout`.
    """

    space: fem.FunctionSpace
    rows: Ints
    children: Ints
    dofs: Ints
    skeleton: Ints


class SubmeshBackend:
    """Solves on patches that consist of the ``needed`` cells. Only creating one is collective."""

    def __init__(self, interiors: Interiors, needed: Ints, options: Options | None) -> None:
        operator = interiors.operator
        elements = interiors.elements
        polynomials = interiors.polynomials
        assert isinstance(operator, SampledOperator)
        assert isinstance(elements, KernelElements)
        assert isinstance(polynomials, NestedPolynomials)
        self._operator, self._elements, self._polynomials = operator, elements, polynomials
        self._needed, self._options = needed, options
        self._samples = {
            name: operator.cells.fetch(needed, values)
            for name, values in operator.coefficients.sampled.items()
        }
        self._trained = (
            None if interiors.trained is None else operator.cells.fetch(needed, interiors.trained)
        )
        self._robin = operator.cells.fetch(needed, operator.own_robin)
        constants = fem.functionspace(self._elements.space.mesh, ("DG", 0))
        self._area = operator.meshes.compile(ufl.TestFunction(constants) * ufl.ds(LISTED, degree=0))

    def solve(
        self, layout: Layout, cells: Ints, scales: Floats, load: Floats
    ) -> tuple[Floats, Ints, Floats, Floats]:
        """Return the values, checked nodes and residual of `Responses`, and the rim's mass."""
        patch = self._cut(layout, cells)
        matrix, loads = self._assemble(patch, scales, load)
        responses = self._respond(patch, layout, matrix, loads)
        # On the rim the residual is the weak normal derivative, times κ. At the other nodes it is
        # what an inexact KSP has left, which is kept and so enters the error estimate.
        checked = np.append(layout.rim, layout.inner)
        rows = patch.skeleton[checked]
        residual = matrix[rows] @ responses - loads[rows]
        return responses[patch.skeleton], checked, residual, self._rim_mass(patch, layout)

    def functions(self, cells: Ints) -> list[fem.Function]:
        """Return the responses to a patch's sources, on its submesh."""
        layout = Layout(self._operator, cells)
        patch, scales = self._cut(layout, cells), self._operator.topology.volumes[cells] ** -0.5
        matrix, loads = self._assemble(patch, scales, np.empty((layout.num_nodes, 0)))
        with local_failures("a patch"):
            responses = self._respond(patch, layout, matrix, loads)
        zero = fem.Function(patch.space)
        functions = [zero.copy() for _ in responses.T]  # Copies take no communicators.
        for number, function in enumerate(functions):
            function.name, function.x.array[:] = f"response_{number}", responses[:, number]
        return functions

    @functools.cached_property
    def _parent(self) -> tuple[mesh.Mesh, Ints]:
        """Cutting a submesh is collective, so each rank cuts from a serial copy of its cells."""
        return refine(self._operator.topology, self._needed, MPI.COMM_SELF)

    def _cut(self, layout: Layout, cells: Ints) -> _Submesh:
        topology, rows = self._operator.topology, np.searchsorted(self._needed, cells)
        parent, children = self._parent[0], self._parent[1][rows]
        domain, cell_map, *_ = mesh.create_submesh(
            parent, parent.topology.dim, np.sort(children, None)
        )
        children = cell_map.sub_topology_to_topology(children.ravel(), True).reshape(children.shape)
        space = fem.functionspace(domain, topology.template.lagrange)
        dofs, skeleton = dofs_by_cell(topology, space, children), np.empty(layout.num_nodes, int)
        skeleton[layout.nodes] = dofs[:, : topology.template.num_skeleton]
        return _Submesh(space, rows, children, dofs, skeleton)

    def _assemble(
        self, patch: _Submesh, scales: Floats, load: Floats
    ) -> tuple[sparse.csr_array, Floats]:
        """Return the matrix with no Dirichlet conditions; and the sources' loads, then ``load``."""
        elements, polynomials = self._elements, self._polynomials
        space, domain, cells = patch.space, patch.space.mesh, np.arange(len(patch.rows))
        sources = fem.functionspace(domain, polynomials.element)
        replace = {}
        for name, function in self._operator.coefficients.create_functions(domain).items():
            fill(function, patch.children, self._samples[name][patch.rows])
            replace[elements.functions[name]] = function
        a = bind(elements.bilinear, domain, spaces=[space, space], replace=replace)
        b = bind(elements.load, domain, spaces=[space, sources], replace=replace)

        matrix = sparse.csr_array(fem.assemble_matrix(a).to_scipy())
        size, width = matrix.shape[0], self._operator.template.num_skeleton
        matrix += scatter_robin(self._robin[patch.rows], patch.dofs[:, :width], size)

        values, fine_dofs, columns = np.broadcast_arrays(
            polynomials.restrictions,
            sources.dofmap.list[patch.children][:, :, None],
            np.arange(len(cells) * polynomials.count).reshape(len(cells), 1, -1, 1),
        )
        restrict = sparse.csr_array((values.ravel(), (fine_dofs.ravel(), columns.ravel())))
        loads = (fem.assemble_matrix(b).to_scipy() @ restrict).toarray()
        loads = loads.reshape(size, len(cells), -1)
        if self._trained is not None:
            trained = np.zeros((size, len(cells), self._trained.shape[2]))
            trained[patch.dofs, cells[:, None]] = self._trained[patch.rows]
            loads = np.dstack([loads, trained])
        given = np.zeros((size, load.shape[1]))
        given[patch.skeleton] = load
        return matrix, np.hstack([(loads * scales[:, None]).reshape(size, -1), given])

    def _respond(
        self, patch: _Submesh, layout: Layout, matrix: sparse.csr_array, loads: Floats
    ) -> Floats:
        """Solve for each load, with zero on the rim and on the Dirichlet boundary."""
        inside = patch.dofs[:, self._operator.template.num_skeleton :].ravel()
        free, dim = patch.skeleton[layout.inner], self._operator.cells.dim
        return solve_by_ksp(matrix, loads, free, inside, dim, self._options)

    def _rim_mass(self, patch: _Submesh, layout: Layout) -> Floats:
        """Return the lumped mass of the rim's nodes: ∫ ds on each facet, shared among its dofs."""
        template, domain = self._operator.template, patch.space.mesh
        on_rim, facets = self._operator.topology.rim_facets(self._needed[patch.rows])
        cells = patch.children[on_rim[:, None], template.facet_cells[facets]]
        rim = np.dstack([cells, template.facet_sides[facets]])
        constants, mass = fem.functionspace(domain, ("DG", 0)), np.zeros(patch.dofs.max() + 1)
        # A fine cell may have several facets on the rim, so its sides take turns.
        for side, dofs in enumerate(template.facet_dofs):
            form = bind(self._area, domain, spaces=[constants], facets=rim[rim[..., 1] == side])
            areas = fem.assemble_vector(form).array[constants.dofmap.list]
            weights = template.element_weights[dofs]
            np.add.at(mass, patch.space.dofmap.list[:, dofs], areas * weights / weights.sum())
        return mass[patch.skeleton[layout.rim]]


def solve_by_ksp(
    matrix: sparse.csr_array,
    loads: Floats,
    between: Ints,
    inside: Ints,
    dim: int,
    options: Options | None,
) -> Floats:
    """Solve for each load on the free dofs, which lie between the coarse cells or inside them."""
    free, responses = np.union1d(between, inside), np.zeros_like(loads)
    if len(free):
        defaults = PETSC_LU if len(free) <= SMALL_PATCH[dim] else direct_options()
        system = create_matrix(MPI.COMM_SELF, matrix[free][:, free])
        with Solver(system, defaults, "slod_patch_", options) as solver:
            responses[free] = solver.solve(loads[free])
    # The basis keeps only the skeleton's values, and solves exactly inside each coarse cell.
    # The residual must be that function's, however inexact the KSP is.
    factors = linalg.splu(matrix[inside][:, inside].tocsc())
    responses[inside] += factors.solve(loads[inside] - matrix[inside] @ responses)
    return responses
