"""Conversion between the package's arrays by coarse cell and DOLFINx's functions and forms."""

import functools

import numpy as np
import ufl
from dolfinx import fem, la

from .._kernels.compiler import call
from .._support.arrays import batches
from .._support.compat import Compiler, FunctionFactory, bind
from .._support.typing import Floats, Ints
from .refine import FineMesh, dofs_by_cell
from .topology import CoarseTopology


class Blocks:
    """Converts for one fine mesh and one degree. All calls are collective."""

    def __init__(
        self,
        fine: FineMesh,
        topology: CoarseTopology,
        create: FunctionFactory,
        compile_form: Compiler,
    ) -> None:
        self._fine, self._create, self._compile = fine, create, compile_form
        self._topology, self._template = topology, topology.template

    def create_function(self, name: str = "f") -> fem.Function:
        """Return a zero function of `space`."""
        return self._create(self._fine, self._template.lagrange, name)

    @functools.cached_property
    def space(self) -> fem.FunctionSpace:
        """The Lagrange space on the fine mesh."""
        return self.create_function().function_space

    @functools.cached_property
    def broken_space(self) -> fem.FunctionSpace:
        """The discontinuous space of the same degree, in which a load is not summed over cells."""
        return fem.functionspace(self._fine, self._template.element("DG", self._template.degree))

    @functools.cached_property
    def _broken_load(self) -> fem.Function:
        return fem.Function(self.broken_space)

    @functools.cached_property
    def dofs(self) -> Ints:
        """The local dof of each entry of the blocks."""
        return dofs_by_cell(self._topology, self.space, self._fine.children)

    @functools.cached_property
    def entry_of_dof(self) -> Ints:
        """One entry of the flattened blocks for each local dof."""
        index_map = self.space.dofmap.index_map
        entries = np.empty(index_map.size_local + index_map.num_ghosts, np.intp)
        entries[self.dofs.ravel()] = np.arange(self.dofs.size)
        return entries

    def join(self, blocks: Floats, name: str) -> fem.Function:
        """Return the fine function with these blocks."""
        function = self.create_function(name)
        np.take(blocks, self.entry_of_dof, out=function.x.array, mode="clip")
        function.x.scatter_forward()
        return function

    def join_shares(self, shares: Floats) -> fem.Function:
        """Sum the cells' shares at each node. They may cover just the skeleton nodes."""
        function = self.create_function()
        dofs = self.dofs[:, : shares.shape[1]]
        function.x.array[:] = np.bincount(dofs.ravel(), shares.ravel(), len(function.x.array))
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
        return function

    def raised(self, blocks: Floats, lower: "Blocks") -> Floats:
        """Return the blocks of a function that is given on elements of a lower degree."""
        template, given = self._template, lower._template
        values = np.empty((len(blocks), template.num_nodes))
        weights = given.shape_functions_at(template.element_nodes)
        for cells in batches(np.arange(len(blocks)), template.cells.size):
            values[cells[0] : cells[-1] + 1, template.cells] = (
                blocks[cells][:, given.cells] @ weights.T
            )
        return values

    def assemble(self, form: ufl.Form, facets: Ints | None = None) -> Floats:
        """Assemble a linear form on the broken space to the blocks of a load."""
        return self.assemble_bound(bind(self._compile(form), self._fine, facets=facets))

    def assemble_bound(self, form: fem.Form) -> Floats:
        """Do the same for a compiled form."""
        vector, template, children = self._broken_load.x.array, self._template, self._fine.children
        vector[:] = 0
        fem.assemble_vector(vector, form)
        blocks = np.zeros((len(children), template.num_nodes))
        sizes = (*children.shape, template.num_nodes, template.cells.shape[1])
        cells, dofs = template.cells.astype(np.int32, order="C"), self.broken_space.dofmap.list
        call("gather_shares", *sizes, cells, children, dofs, vector, blocks)
        return blocks
