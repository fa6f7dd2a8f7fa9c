"""A coarse mesh and its nested refinement."""

import functools
import weakref
import zlib
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, la, mesh

from .._support.arrays import groups
from .._support.checks import check_integer, check_type, describe
from .._support.compat import Compiler, bind
from .._support.parallel import check_same, concatenate, shared_errors
from .._support.typing import Floats, Ints
from .refine import check_size, dofs_by_cell, refine
from .template import Template
from .topology import CoarseTopology

CELL_NAMES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")

_pairs: weakref.WeakValueDictionary[int, "MeshPair"] = weakref.WeakValueDictionary()


class MeshPair:
    """A coarse mesh and its refinement; `create_mesh_pair` makes one.

    Inside the package a fine function is a set of *blocks*: an array of shape (own coarse cells,
    template nodes) with its values on each cell. A load is a set of blocks too, which hold each
    cell's share of the integrals.

    Attributes:
        coarse: The coarse mesh.
        fine: The fine mesh. A fine cell is on the rank of its parent, and there are no ghost cells.
        refinements: How often each edge was halved.
        cell_tags: The cell tags on the fine mesh, or None.
        facet_tags: The facet tags on the fine mesh, or None.
    """

    def __init__(
        self,
        coarse: mesh.Mesh,
        refinements: int,
        cell_tags: mesh.MeshTags | None,
        facet_tags: mesh.MeshTags | None,
    ) -> None:
        self.coarse = coarse
        self.refinements = refinements
        self._comm = coarse.comm
        self._template = Template(coarse.topology.cell_name(), 2**refinements)
        self._topology = CoarseTopology(coarse, self._template)
        _check_volumes(self._topology)
        self.fine, self._children = refine(self._topology, self._topology.own, self._comm)
        self._first_checksum = self._checksum()
        self._compile = Compiler(self._comm)
        self._zeros: dict[tuple[int, Any], fem.Function] = {}

        self._cell_tags = self._facet_tags = None
        self.cell_tags = self.facet_tags = None
        if cell_tags is not None:
            self._cell_tags, self.cell_tags = cell_tags, self._refine_cell_tags(cell_tags)
        if facet_tags is not None:
            self._facet_tags = self._gather_facet_tags(facet_tags)
            self.facet_tags = self._refine_facet_tags(*self._facet_tags)
        _pairs[id(self.fine)] = self

    @functools.cached_property
    def parent_cells(self) -> Ints:
        """The local index of the coarse cell that holds each of this rank's fine cells."""
        parents = np.empty(self._children.size, np.int32)
        parents[self._children] = np.arange(len(self._children))[:, None]
        return parents

    def _checksum(self) -> int:
        return zlib.crc32(self.coarse.geometry.x, zlib.crc32(self.fine.geometry.x))

    def _check_unmoved(self) -> None:
        """Refuse meshes whose points have moved, as they would no longer be nested. Collective."""
        if self._comm.allreduce(self._checksum() != self._first_checksum, MPI.LOR):
            raise ValueError(
                "the points of meshes have moved since create_mesh_pair; move those of the coarse "
                "mesh first, and then create the pair"
            )

    def _create_function(self, domain: mesh.Mesh, element: Any, name: str = "f") -> fem.Function:
        """Return a zero function. As a copy it takes none of MPI's scarce communicators."""
        key = (id(domain), element)
        if key not in self._zeros:
            self._zeros[key] = fem.Function(fem.functionspace(domain, element))
        function = self._zeros[key].copy()
        function.name = name
        return function

    def _element(self, family: str, degree: int, shape: tuple[int, ...] = ()) -> Any:
        return basix.ufl.element(family, self._template.cell_name, degree, shape=shape or None)

    def _nodal_function(self, name: str = "f") -> fem.Function:
        return self._create_function(self.fine, self._element("Lagrange", 1), name)

    def _cellwise_function(self, values: Floats, name: str) -> fem.Function:
        """Return the function on the coarse mesh with these values on the own cells."""
        function = self._create_function(self.coarse, self._element("DG", 0), name)
        function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
        function.x.scatter_forward()
        return function

    @functools.cached_property
    def _space(self) -> fem.FunctionSpace:
        return self._nodal_function().function_space

    @functools.cached_property
    def _broken_space(self) -> fem.FunctionSpace:
        """The discontinuous twin of the fine space, in which loads stay apart cell by cell."""
        return fem.functionspace(self.fine, self._element("DG", 1))

    @functools.cached_property
    def _broken_load(self) -> fem.Function:
        return fem.Function(self._broken_space)

    @functools.cached_property
    def _dofs(self) -> Ints:
        """The local dof of each entry of the blocks."""
        return dofs_by_cell(self._topology, self._space, self._children)

    @functools.cached_property
    def _entry_of_dof(self) -> Ints:
        """One entry of the flattened blocks for each local dof."""
        index_map = self._space.dofmap.index_map
        entries = np.empty(index_map.size_local + index_map.num_ghosts, np.intp)
        entries[self._dofs.ravel()] = np.arange(self._dofs.size)
        return entries

    def _join(self, blocks: Floats, name: str) -> fem.Function:
        """Return the fine function with these blocks."""
        function = self._nodal_function(name)
        np.take(blocks, self._entry_of_dof, out=function.x.array, mode="clip")
        function.x.scatter_forward()
        return function

    def _add_up(self, shares: Floats) -> fem.Function:
        """Sum the cells' shares at each node. They may cover just the skeleton nodes."""
        function = self._nodal_function()
        dofs = self._dofs[:, : shares.shape[1]]
        function.x.array[:] = np.bincount(dofs.ravel(), shares.ravel(), len(function.x.array))
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
        return function

    def _add_up_blocks(self, shares: Floats) -> Floats:
        """Do the same, and return the sums in the shape of the shares."""
        return self._add_up(shares).x.array[self._dofs[:, : shares.shape[1]]]

    def _bind(self, form: ufl.Form, facets: Ints | None = None) -> fem.Form:
        return bind(self._compile(form), self.fine, facets=facets)

    def _assemble_blocks(self, form: ufl.Form, facets: Ints | None = None) -> Floats:
        """Assemble a linear form on the broken space to the blocks of a load."""
        vector = self._broken_load.x.array
        vector[:] = 0
        fem.assemble_vector(vector, self._bind(form, facets))
        return self._template.sum_to_nodes(vector[self._broken_space.dofmap.list[self._children]])

    def _refine_cell_tags(self, tags: mesh.MeshTags) -> mesh.MeshTags:
        own = tags.indices < len(self._children)
        return self._tag(self._template.dim, self._children[tags.indices[own]], tags.values[own])

    def _gather_facet_tags(self, tags: mesh.MeshTags) -> tuple[Ints, Ints]:
        """Return the tagged facets of the whole coarse mesh as entities, and their tags."""
        topology, template = self._topology, self._template
        self.coarse.topology.create_connectivity(template.dim, template.dim - 1)
        links = self.coarse.topology.connectivity(template.dim, template.dim - 1)
        facets = links.array.reshape(-1, len(template.facets))[: len(topology.own)]
        entity_of_facet = np.full(1 + max(links.array.max(initial=0), 0), -1)
        # Turning a cell renumbers its facets; a facet is known by the set of its vertices.
        supports = (2**template.facet_vertices).sum(axis=1)
        for cells in groups(topology.own_symmetry):
            turn = template.symmetries[topology.own_symmetry[cells[0]]]
            turned = (2 ** turn[template.facet_vertices]).sum(axis=1)
            original = (turned[:, None] == supports).argmax(axis=1)
            entity_of_facet[facets[cells][:, original]] = topology.facets[topology.own[cells]]
        entities = entity_of_facet[tags.indices]
        known = entities >= 0
        return concatenate(self._comm, entities[known]), concatenate(self._comm, tags.values[known])

    def _refine_facet_tags(self, entities: Ints, values: Ints) -> mesh.MeshTags:
        template, dim = self._template, self._template.dim
        source = np.full(len(self._topology.valence), -1)
        source[entities] = np.arange(len(entities))
        source = source[self._topology.facets[self._topology.own]]
        cells, facets = np.nonzero(source >= 0)
        self.fine.topology.create_connectivity(dim - 1, dim)
        self.fine.topology.create_connectivity(dim, dim - 1)
        links = self.fine.topology.connectivity(dim, dim - 1).array
        children = self._children[cells[:, None], template.facet_cells[facets]]
        fine_facets = links[children * len(template.facets) + template.facet_sides[facets]]
        return self._tag(dim - 1, fine_facets, values[source[cells, facets]])

    def _tag(self, dim: int, children: Ints, values: Ints) -> mesh.MeshTags:
        entities, first = np.unique(children, return_index=True)
        return mesh.meshtags(self.fine, dim, entities, values[first // children.shape[1]])


def create_mesh_pair(
    coarse: mesh.Mesh,
    refinements: int,
    *,
    cell_tags: mesh.MeshTags | None = None,
    facet_tags: mesh.MeshTags | None = None,
) -> MeshPair:
    """Refine a mesh uniformly, and keep both. Collective.

    Args:
        coarse: A mesh of straight intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
        refinements: How often to halve every edge; at least once.
        cell_tags: Tags on the coarse cells, to carry over to the fine mesh.
        facet_tags: Tags on the coarse facets, to carry over to the fine mesh.
    """
    check_type("coarse", coarse, mesh.Mesh, " of DOLFINx")
    with shared_errors(coarse.comm):
        check_integer("refinements", refinements)
        _check_mesh(coarse)
        _check_tags("cell_tags", cell_tags, coarse, coarse.topology.dim)
        _check_tags("facet_tags", facet_tags, coarse, coarse.topology.dim - 1)
    check_same(
        coarse.comm,
        refinements=refinements,
        cell_tags=type(cell_tags).__name__,
        facet_tags=type(facet_tags).__name__,
    )
    check_size(coarse, refinements)
    return MeshPair(coarse, int(refinements), cell_tags, facet_tags)


def find_pair(fine: mesh.Mesh) -> MeshPair | None:
    """Return the living pair whose fine mesh this is."""
    return _pairs.get(id(fine))


def _check_mesh(coarse: mesh.Mesh) -> None:
    geometry, dim = coarse.geometry, coarse.topology.dim
    if len(geometry.cmaps) != 1 or coarse.topology.cell_name() not in CELL_NAMES:
        found = ", ".join(each.name for each in coarse.topology._cpp_object.cell_types)
        raise ValueError(f"coarse must have one cell type of {', '.join(CELL_NAMES)}, got {found}")
    if geometry.cmaps[0].degree != 1:
        raise ValueError(
            f"coarse must have straight cells, got curved ones of degree {geometry.cmaps[0].degree}"
            "; generate the mesh with order 1"
        )
    if geometry.dim != dim:
        raise ValueError(
            f"coarse has {dim}D cells in {geometry.dim}D space, and manifolds are not supported; "
            f"read a flat Gmsh mesh with gdim={dim}"
        )
    if geometry.x.dtype != np.float64 or np.dtype(default_scalar_type) != np.float64:
        raise ValueError(
            f"coarse must have float64 coordinates in a real float64 build of DOLFINx, got "
            f"{geometry.x.dtype} in a {np.dtype(default_scalar_type)} build"
        )


def _check_volumes(topology: CoarseTopology) -> None:
    flat = ~(topology.volumes > 0)
    if flat.any():
        raise ValueError(
            f"coarse has a cell of no volume at {topology.midpoints[flat][0].tolist()}"
        )


def _check_tags(name: str, tags: mesh.MeshTags | None, coarse: mesh.Mesh, dim: int) -> None:
    if tags is None:
        return
    check_type(name, tags, mesh.MeshTags)
    if tags.dim != dim:
        raise ValueError(f"{name} must tag entities of dimension {dim}, got dimension {tags.dim}")
    if tags.topology is not coarse.topology._cpp_object:
        raise ValueError(f"{name} must belong to coarse, got {describe(tags)} of another mesh")
