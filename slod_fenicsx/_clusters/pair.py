"""Any mesh, with clusters of its cells for coarse ones."""

import functools
import math

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from .._meshes.nested import NestedMeshes
from .._meshes.pair import MeshPair, check_mesh
from .._meshes.template import Template
from .._support.checks import check_integer
from .._support.parallel import check_same, shared_errors
from .._support.typing import Bools, Ints
from .dofs import Dofs
from .geometry import Geometry
from .meshes import ClusterMeshes
from .numbering import unroll
from .partition import Partition, bisect

# By dimension, the default count is the square root of the cells' number over the first of these.
# Each cluster then has at least the second number of cells; simplices count as parts of a cube.
DEFAULT_SIZES = {1: (1, 16), 2: (1.5, 64), 3: (3.5, 216)}


class _ClusterPair(MeshPair):
    def __init__(
        self,
        domain: Mesh,
        partition: Partition,
        cell_tags: MeshTags | None,
        facet_tags: MeshTags | None,
    ) -> None:
        self.coarse = self.refinements = None
        self.fine, self.cell_tags, self.facet_tags = domain, cell_tags, facet_tags
        self._inner = ClusterMeshes(domain, partition, cell_tags, facet_tags)
        self._clusters = partition.clusters

    @functools.cached_property
    def parent_cells(self) -> Ints:
        return self._clusters.copy()


def cluster_mesh(
    mesh: Mesh,
    count: int | None = None,
    *,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
) -> MeshPair:
    """Sort a mesh's cells into clusters, which serve as coarse cells. Collective.

    The clusters hold equally many cells, and are the same on any partition. Each rank works on a
    range of their numbers; ``parent_cells`` has the number for each of its own cells.

    Args:
        mesh: A mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra. It becomes
            the pair's ``fine``.
        count: How many clusters. The default grows as the square root of the number of cells.
        cell_tags: Tags on its cells.
        facet_tags: Tags on its facets.

    Example:
        >>> slod.cluster_mesh(mesh.create_unit_square(MPI.COMM_WORLD, 64, 64), 16).coarse is None
        True
    """
    check_mesh("mesh", mesh, cell_tags, facet_tags)
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    with shared_errors(mesh.comm):
        if count is not None:
            check_integer("count", count)
            if count > cells:
                raise ValueError(f"count must be at most the mesh's {cells} cells, got {count}")
    check_same(mesh.comm, count=count)
    return _ClusterPair(mesh, _divide(mesh, count), cell_tags, facet_tags)


def cluster_space(space: fem.FunctionSpace, is_fixed: Bools) -> MeshPair:
    """Return the default clusters. A cell does not count if it has a component with no free dof."""
    check_mesh("mesh", domain := space.mesh, None, None)
    own = domain.topology.index_map(domain.topology.dim).size_local
    is_free = ~is_fixed[unroll(space.dofmap)[:own]]
    components = Dofs(space.ufl_element()).components
    is_counted = (is_free @ (components[:, None] == np.unique(components))).all(axis=1)
    has_any = domain.comm.allreduce(is_counted.any(), MPI.LOR)
    return _ClusterPair(domain, _divide(domain, None, is_counted | (not has_any)), None, None)


def _divide(domain: Mesh, count: int | None, is_counted: Bools | None = None) -> Partition:
    geometry = Geometry(domain, template := Template(domain.topology.cell_name(), 1))
    midpoints, nodes = geometry.midpoints(), geometry.points_of().swapaxes(0, 1)
    is_counted = np.ones(len(midpoints), bool) if is_counted is None else is_counted
    if count is None:
        cubes = domain.comm.allreduce(int(is_counted.sum()))
        cubes /= math.factorial(template.dim) if template.is_simplex else 1
        divisor, fewest = DEFAULT_SIZES[template.dim]
        count = max(1, round(min(math.sqrt(cubes) / divisor, cubes / fewest)))
    widths = functools.reduce(np.maximum, nodes) - functools.reduce(np.minimum, nodes)
    return bisect(domain.comm, midpoints, widths, is_counted, int(count))


def as_clusters(pair: MeshPair) -> ClusterMeshes:
    """Return a pair's coarse cells as clusters, also if they are nested. Collective."""
    if isinstance(inner := pair._inner, ClusterMeshes):
        return inner
    assert isinstance(inner, NestedMeshes)
    coarse, slots = inner.cells, np.empty(inner.children.size, np.int64)
    slots[inner.children] = np.arange(coarse.num_fine_cells)
    sizes = np.full(coarse.num_cells, coarse.num_fine_cells)
    partition = Partition(
        coarse.own[inner.parents], slots, sizes, coarse.owner, coarse.by_dolfinx_index
    )
    return ClusterMeshes(pair.fine, partition, pair.cell_tags, pair.facet_tags)
