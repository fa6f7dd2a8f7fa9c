"""Element matrices of any own coarse cells, from the problem's UFL forms."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .._meshes.nested import NestedMeshes
from .._support.compat import bind, create_mesh_in_place
from .._support.typing import Floats, Ints
from .forms import bilinear_form, upwinded
from .samples import Coefficients, fill

# Fine cells that are assembled at a time.
BENCH_CELLS = 2**12


class Workbench:
    """A small serial mesh of loose cells, which takes the shape and the data of any fine cells.

    As no two of its cells share a dof, assembling on it yields the element matrices, and the
    global matrix is never formed. Creating one is collective; using it is not.

    Attributes:
        functions: The sampled coefficients, as the compiled forms know them.
        terms: The coefficients as UFL.
        space: The degree-1 space of the forms.
        bilinear: The compiled bilinear form, which other meshes may bind too.
    """

    def __init__(self, meshes: NestedMeshes, coefficients: Coefficients) -> None:
        self._meshes, self._coefficients = meshes, coefficients
        template = meshes.template
        self._size = size = int(np.clip(meshes.children.size, 1, BENCH_CELLS))
        corners = np.tile(template.points[: template.num_vertices], (size, 1))
        loose = np.arange(len(corners)).reshape(size, -1)
        self._mesh = create_mesh_in_place(MPI.COMM_SELF, loose, corners, template.create_domain())
        self._nodes = self._mesh.geometry.dofmaps[0]
        self.space = fem.functionspace(self._mesh, ("Lagrange", 1))
        self.functions = coefficients.create_functions(self._mesh)
        self.terms = terms = coefficients.terms(self._mesh, self.functions)

        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.bilinear = meshes.compile(bilinear_form(terms, u, v))
        self._a = bind(self.bilinear, self._mesh)
        self._load = bind(meshes.compile(upwinded(terms, v) * terms.dx), self._mesh)
        self._volume = bind(meshes.compile(v * terms.dx), self._mesh)
        self._matrix = fem.create_matrix(self._a)
        dofs = self.space.dofmap.list
        place_in_row = dofs.argsort(axis=1).argsort(axis=1)
        self._entries = self._matrix.indptr[dofs][:, :, None] + place_in_row[:, None, :]

    def matrices(self, cells: Ints) -> Floats:
        """Return [A | −b] of each fine cell, with b the load of a unit source.

        Args:
            cells: Positions among the own coarse cells.

        Returns:
            An array of shape (cells, template cells, vertices, vertices + 1).
        """
        count, width = self._meshes.template.cells.shape
        result = np.empty((len(cells) * count, width, width + 1))
        for rows in self._lay_out(cells):
            used = rows.stop - rows.start
            self._matrix.data[:] = 0
            fem.assemble_matrix(self._matrix, self._a)
            result[rows, :, :-1] = self._matrix.data[self._entries[:used]]
            result[rows, :, -1] = -self._assemble(self._load)[:used]
        return result.reshape(len(cells), count, width, width + 1)

    def integrals(self, cells: Ints) -> tuple[Floats, Floats]:
        """Return the blocks of a unit source's load, and those of ∫ v dx."""
        template = self._meshes.template
        forms = [self._load, self._volume] if self._coefficients.stabilized else [self._volume]
        shares = np.empty((len(forms), len(cells) * len(template.cells), template.num_vertices))
        for rows in self._lay_out(cells):
            for share, form in zip(shares, forms, strict=True):
                share[rows] = self._assemble(form)[: rows.stop - rows.start]
        blocks = [template.sum_to_nodes(share.reshape(len(cells), -1)) for share in shares]
        return blocks[0], blocks[-1]

    def _assemble(self, form: fem.Form) -> Floats:
        dofs = self.space.dofmap.list
        vector = np.zeros(dofs.size)
        fem.assemble_vector(vector, form)
        return vector[dofs]

    def _lay_out(self, cells: Ints) -> Iterator[slice]:
        """Give the bench the geometry and coefficients of the cells' children, a part at a time."""
        topology, template = self._meshes.topology, self._meshes.template
        corners = topology.node_coordinates(topology.own[cells]).take(template.cells, axis=1)
        corners = corners.reshape(-1, template.num_vertices, template.dim)
        samples = {
            name: values[cells].reshape(len(corners), *values.shape[2:])
            for name, values in self._coefficients.sampled.items()
        }
        for start in range(0, len(corners), self._size):
            rows = slice(start, min(start + self._size, len(corners)))
            used = np.arange(rows.stop - start)
            self._mesh.geometry.x[self._nodes[used], : template.dim] = corners[rows]
            for name, values in samples.items():
                fill(self.functions[name], used, values[rows])
            yield rows
