"""The submesh backend for clusters, which cuts a patch's matrix out of the assembled one."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import linalg, sparse

from .._clusters.meshes import ClusterMeshes
from .._clusters.numbering import unroll
from .._support.compat import create_mesh_in_place
from .._support.linear import Options
from .._support.parallel import fetch
from .._support.typing import Floats, Ints
from .failures import local_failures
from .interiors import Interiors
from .layout import Layout
from .submesh import SubmeshBackend, solve_by_ksp


class ClusterBackend:
    """It has the methods of `SubmeshBackend`. Only creating one is collective."""

    def __init__(
        self, meshes: ClusterMeshes, interiors: Interiors, needed: Ints, options: Options | None
    ) -> None:
        self._meshes, self._operator = meshes, interiors.operator
        self._needed, self._options = needed, options
        coarse, stiffness = meshes.cells, interiors.operator.stiffness()
        self._loads = coarse.fetch(needed, interiors.loads[interiors.rows])
        self._is_inside = coarse.fetch(needed, coarse.is_real[:, coarse.width :])

        def provide(cells: Ints) -> np.ndarray:
            return np.fromiter(map(stiffness.on, coarse.position[cells]), object, len(cells))

        self._matrices = fetch(coarse.comm, needed, coarse.owner[needed], provide)
        numbering, geometry = meshes.numbering, meshes.geometry
        points = meshes.fine.geometry.index_map().local_to_global(geometry.nodes.ravel())
        by_cell = points.reshape(geometry.nodes.shape), geometry.points_of()
        self._points, self._x = (coarse.fetch(needed, numbering.of_cells(each)) for each in by_cell)
        self._nodes = coarse.fetch(needed, numbering.nodes[..., : meshes.dofs.count])

    def solve(
        self, layout: Layout, cells: Ints, scales: Floats, load: Floats
    ) -> tuple[Floats, Ints, Floats, Floats]:
        """See `SubmeshBackend.solve`."""
        _, responses, residual = self._respond(layout, cells, scales, load)
        checked, mass = np.append(layout.rim, layout.inner), self._meshes.cells.rim_masses(cells)
        return (
            responses[: layout.num_nodes],
            checked,
            residual[checked],
            layout.add_up(mass)[layout.rim],
        )

    def functions(self, cells: Ints) -> list[fem.Function]:
        """See `SubmeshBackend.functions`."""
        meshes, layout = self._meshes, Layout(self._operator, cells)
        scales, rows = meshes.cells.volumes[cells] ** -0.5, np.searchsorted(self._needed, cells)
        with local_failures("a patch"):
            numbers, responses, _ = self._respond(
                layout, cells, scales, np.empty((layout.num_nodes, 0))
            )
        places, slots = np.nonzero(
            np.arange(self._x.shape[1]) < meshes.partition.sizes[cells, None]
        )
        _, first, points = np.unique(self._points[rows[places], slots], True, True)
        x = self._x[rows[places], slots].reshape(-1, meshes.cells.dim)[first]
        shape = ufl.Mesh(meshes.fine.ufl_domain().ufl_coordinate_element())
        domain = create_mesh_in_place(MPI.COMM_SELF, points.reshape(len(slots), -1), x, shape)
        zero = fem.Function(fem.functionspace(domain, meshes.element))
        origins = np.empty(len(zero.x.array), np.int64)
        by_cell = numbers[places[:, None], self._nodes[rows[places], slots]]
        origins[unroll(zero.function_space.dofmap)] = by_cell[domain.topology.original_cell_index]
        functions = [zero.copy() for _ in responses.T]  # Copies take no communicators.
        for number, function in enumerate(functions):
            function.name, function.x.array[:] = f"response_{number}", responses[origins, number]
        return functions

    def _respond(
        self, layout: Layout, cells: Ints, scales: Floats, load: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """Return the patch's number for each node of each cluster, the responses and residuals."""
        rows, coarse = np.searchsorted(self._needed, cells), self._meshes.cells
        inside = layout.num_nodes + np.arange(self._is_inside[rows].size).reshape(len(rows), -1)
        numbers, size = np.hstack([layout.nodes, inside]), layout.num_nodes + inside.size
        add_up = sparse.csr_array(
            (np.ones(numbers.size), (numbers.ravel(), np.arange(numbers.size)))
        )
        matrix = sparse.csr_array(add_up @ sparse.block_diag(list(self._matrices[rows])) @ add_up.T)
        loads = add_up @ linalg.block_diag(*(self._loads[rows] * scales[:, None, None]))
        loads = np.hstack([loads, np.pad(load, ((0, size - len(load)), (0, 0)))])
        free = layout.inner, inside[self._is_inside[rows]]
        responses = solve_by_ksp(matrix, loads, *free, coarse.dim, self._options)
        return numbers, responses, matrix @ responses - loads


def create_plain_backend(
    interiors: Interiors, needed: Ints, options: Options | None
) -> SubmeshBackend | ClusterBackend:
    """Return the submesh backend for patches that consist of the ``needed`` cells. Collective."""
    if isinstance(meshes := interiors.operator.meshes, ClusterMeshes):
        return ClusterBackend(meshes, interiors, needed, options)
    return SubmeshBackend(interiors, needed, options)
