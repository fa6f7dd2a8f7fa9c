"""A coarse mesh and its nested refinement."""

import functools

import numpy as np
from dolfinx import default_scalar_type, mesh

from .._support.checks import check_integer, check_type, describe
from .._support.compat import unwrapped
from .._support.parallel import check_same, concatenate, shared_errors
from .._support.typing import Floats, Ints
from .limits import check_size
from .meshes import Meshes
from .nested import NestedMeshes
from .refine import FineMesh
from .template import Template
from .topology import SORTING_TOLERANCE, CoarseTopology

CELL_NAMES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


class MeshPair:
    """A fine mesh and its coarse cells; `create_mesh_pair` or `cluster_mesh` makes one.

    Attributes:
        coarse: The coarse mesh; None for clusters.
        fine: The fine mesh. If it is a refinement, a fine cell is on the rank of its parent, and
            there are no ghost cells.
        refinements: How often each edge was halved; None for clusters.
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
        topology = CoarseTopology(coarse, Template(coarse.topology.cell_name(), 2**refinements))
        _check_volumes(topology)
        self.coarse = coarse
        self.refinements: int | None = refinements
        self.fine: mesh.Mesh = FineMesh(coarse, topology)
        nested = NestedMeshes(self.fine, cell_tags, facet_tags)
        self._inner: Meshes = nested
        self.cell_tags, self.facet_tags = nested.tags.fine_cells, nested.tags.fine_facets

    @functools.cached_property
    def parent_cells(self) -> Ints:
        """The local index of the coarse cell that holds each of this rank's fine cells."""
        return self._inner.parents.copy()


def create_mesh_pair(
    coarse: mesh.Mesh,
    refinements: int,
    *,
    cell_tags: mesh.MeshTags | None = None,
    facet_tags: mesh.MeshTags | None = None,
) -> MeshPair:
    """Refine a mesh uniformly, and keep both. Collective.

    Args:
        coarse: A mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra. Curved
            cells place the fine nodes by their maps; the fine cells are straight.
        refinements: How often to halve every edge. With 0, the elements' degree must supply
            the nodes that a space needs.
        cell_tags: Tags on the coarse cells, to carry over to the fine mesh.
        facet_tags: Tags on the coarse facets, to carry over to the fine mesh.

    Example:
        >>> coarse = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, mesh.CellType.quadrilateral)
        >>> slod.create_mesh_pair(coarse, 3).fine.topology.index_map(2).size_global
        1024
    """
    check_mesh("coarse", coarse, cell_tags, facet_tags)
    with shared_errors(coarse.comm):
        check_integer("refinements", refinements, 0)
    check_same(coarse.comm, refinements=refinements)
    check_size(coarse, refinements)
    return MeshPair(coarse, int(refinements), cell_tags, facet_tags)


def check_mesh(
    name: str, domain: mesh.Mesh, cell_tags: mesh.MeshTags | None, facet_tags: mesh.MeshTags | None
) -> None:
    """Refuse a mesh that we cannot take, or tags that are not its own. Collective."""
    check_type(name, domain, mesh.Mesh, " of DOLFINx")
    with shared_errors(domain.comm):
        _check_cells(name, domain)
        _check_tags("cell_tags", cell_tags, name, domain, domain.topology.dim)
        _check_tags("facet_tags", facet_tags, name, domain, domain.topology.dim - 1)
    _check_dimension(name, domain)
    check_same(
        domain.comm, cell_tags=type(cell_tags).__name__, facet_tags=type(facet_tags).__name__
    )


def _check_cells(name: str, domain: mesh.Mesh) -> None:
    geometry = domain.geometry
    if len(geometry.cmaps) != 1 or domain.topology.cell_name() not in CELL_NAMES:
        found = ", ".join(each.name for each in domain.topology._cpp_object.cell_types)
        raise ValueError(f"{name} must have one cell type of {', '.join(CELL_NAMES)}, got {found}")
    if geometry.x.dtype != np.float64 or np.dtype(default_scalar_type) != np.float64:
        raise ValueError(
            f"{name} must have float64 coordinates in a real float64 build of DOLFINx, got "
            f"{geometry.x.dtype} in a {np.dtype(default_scalar_type)} build"
        )


def _check_dimension(name: str, domain: mesh.Mesh) -> None:
    """Refuse a mesh in a space of more dimensions, and say how to flatten it. Collective."""
    dim, x = domain.topology.dim, domain.geometry.x
    if domain.geometry.dim == dim:
        return
    ends = concatenate(domain.comm, np.array([x.min(axis=0), x.max(axis=0)]) if len(x) else x)
    axes = _spanned_axes(ends)
    if axes == list(range(dim)):
        advice = f"read a flat Gmsh mesh with gdim={dim}"
    elif len(axes) == dim:
        advice = f"it extends along {' and '.join('xyz'[i] for i in axes)}, so {_swap_advice(axes)}"
    else:
        advice = f"if it is flat, rotate it onto the {('x axis', 'xy plane')[dim - 1]}"
    raise ValueError(
        f"{name} has {dim}D cells in {domain.geometry.dim}D space, and manifolds are not "
        f"supported; {advice}"
    )


def _spanned_axes(points: Floats) -> list[int]:
    extents = np.ptp(points, axis=0)
    return [i for i, extent in enumerate(extents) if extent > SORTING_TOLERANCE * extents.max()]


def _swap_advice(axes: list[int]) -> str:
    rows = np.eye(3, 4, dtype=int)[axes + [i for i in range(3) if i not in axes]]
    return (
        f"swap its coordinates: create it from points[:, {axes}], or call "
        f"gmsh.model.mesh.affineTransform({rows.ravel().tolist()}) and read it with "
        f"gdim={len(axes)}"
    )


def _check_volumes(topology: CoarseTopology) -> None:
    axes = _spanned_axes(topology.corners.reshape(-1, topology.template.dim))
    if topology.template.dim == 2 and len(axes) == 1:
        raise ValueError(
            f"coarse has cells of no volume, as all its points have the same {'yx'[axes[0]]}. "
            f"If gdim=2 dropped its z, {_swap_advice([*axes, 2])}"
        )
    if topology.is_folded.any():
        raise ValueError(
            f"coarse has a curved cell that folds over at "
            f"{topology.midpoints[topology.is_folded][0].tolist()}; make the cells smaller there, "
            "or set Gmsh's option Mesh.HighOrderOptimize"
        )
    if (flat := ~(topology.volumes > 0)).any():
        raise ValueError(
            f"coarse has a cell of no volume at {topology.midpoints[flat][0].tolist()}"
        )


def _check_tags(
    name: str, tags: mesh.MeshTags | None, owner: str, domain: mesh.Mesh, dim: int
) -> None:
    if tags is None:
        return
    check_type(name, tags, mesh.MeshTags)
    if tags.dim != dim:
        raise ValueError(f"{name} must tag entities of dimension {dim}, got dimension {tags.dim}")
    if unwrapped(tags.topology) is not unwrapped(domain.topology):
        raise ValueError(f"{name} must belong to {owner}, got {describe(tags)} of another mesh")
