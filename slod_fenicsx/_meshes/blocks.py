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
from .skeleton import Skeleton
from .topology import CoarseTopology


class Blocks:
    """Converts for one fine mesh and one degree. All calls are collective.

    Inside the package a fine function is a set of *blocks*: an array of shape (own coarse cells,
    template nodes) with its values on each cell. A load is a set of blocks too, which hold each
    cell's share of the integrals.
    """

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

    @functools.cached_property
    def skeleton(self) -> Skeleton:
        """The nodes that coarse cells share."""
        return Skeleton(self._topology)

    def add_up(self, shares: Floats) -> Floats:
        """Do the same, and return the sums in the shape of the shares."""
        return self.skeleton.add_up(shares)

    def squared_seminorms(self, blocks: Floats, cells: Ints | None = None) -> Floats:
        """Return ∫ |∇u|² on some own coarse cells or on all, given u there. Not collective."""
        topology, template = self._topology, self._template
        own = topology.own if cells is None else topology.own[cells]
        # The rule is exact on affine cells.
        *_, points, weights = template.quadrature(2 * (template.degree - template.is_simplex))
        slopes = template.lagrange.tabulate(1, points)[1:].reshape(template.dim, len(points), -1)
        hat_slopes, squares = template.slopes_at(np.asarray(points)), np.empty(len(own))
        # The fine cells of an affine quadrilateral or hexahedron all have one Jacobian.
        is_uniform = not template.is_simplex and topology.is_affine[own].all()
        corners = template.corners[:1] if is_uniform else template.corners
        hat_slopes = hat_slopes[:1] if is_uniform or template.is_simplex else hat_slopes
        for batch in batches(np.arange(len(own)), 16 * len(template.cells) * len(points)):
            x = np.moveaxis(topology.node_coordinates(own[batch]), 2, 0)[:, :, corners]
            rows = [x @ hat_slopes[:, i].T for i in range(template.dim)]
            cofactors = _cofactors(rows)
            values = blocks[batch][:, template.cells]
            gradient = sum(
                each * (values @ slope.T) for each, slope in zip(cofactors, slopes, strict=True)
            )
            determinants = np.abs((rows[0] * cofactors[0]).sum(axis=0))
            squares[batch] = ((np.square(gradient).sum(axis=0) / determinants) @ weights).sum(
                axis=1
            )
        return squares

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


def _cofactors(rows: list[Floats]) -> list[Floats]:
    """Return the cofactors of many small matrices, given their rows as arrays (dim, ...)."""
    if len(rows) == 1:
        return [np.ones_like(rows[0])]
    if len(rows) == 2:
        return [np.array([rows[1][1], -rows[1][0]]), np.array([-rows[0][1], rows[0][0]])]
    return [np.cross(rows[i - 2], rows[i - 1], axis=0) for i in range(3)]
