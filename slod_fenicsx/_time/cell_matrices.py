"""The fine mass and stiffness matrices, kept apart by coarse cell."""

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .._responses.interiors import Interiors
from .._support.arrays import batches
from .._support.typing import Floats
from .capacity import Capacity, mass_form


class CellMatrices:
    """The pair (M, A) on each own coarse cell, for products alone. Creating one is collective."""

    def __init__(self, interiors: Interiors, capacity: Capacity) -> None:
        operator, elements = interiors.operator, interiors.elements
        template, self._nodes = operator.template, operator.template.num_nodes
        pairs = self._nodes * template.cells[:, :, None] + template.cells[:, None, :]
        pattern, places = np.unique(pairs.ravel(), return_inverse=True)
        add_up = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
        rows, columns = np.divmod(pattern, self._nodes)
        starts = np.searchsorted(rows, np.arange(self._nodes + 1))
        self._pattern = columns.astype(np.int32), starts.astype(np.int32)

        u, v = ufl.TrialFunction(elements.space), ufl.TestFunction(elements.space)
        given = fem.Function(
            fem.functionspace(elements.space.mesh, operator.coefficients.element())
        )
        mass = operator.meshes.compile(mass_form(elements.terms, given, u, v))
        self._data = np.empty((len(interiors.rows), 2, len(pattern)))
        for cells in batches(np.arange(len(self._data)), 4 * len(places)):
            masses = elements.tabulate(
                mass, cells, template.num_vertices, {given: capacity.samples}
            )
            for which, tensors in enumerate([masses, elements.matrices(cells)]):
                self._data[cells, which] = (add_up @ tensors.reshape(len(cells), -1).T).T
        robin = operator.own_robin.tocoo()
        rows, columns = np.divmod(robin.col, template.num_skeleton)
        where = np.searchsorted(pattern, self._nodes * rows.astype(np.int64) + columns)
        np.add.at(self._data, (robin.row, 1, where), robin.data)

    def of(self, cell: int) -> list[sparse.csr_array]:
        """Return M and A on an own cell."""
        shape = (self._nodes, self._nodes)
        return [sparse.csr_array((data, *self._pattern), shape=shape) for data in self._data[cell]]

    def row_sums(self) -> Floats:
        """Return the sums of magnitudes in the rows of M and of A, as blocks."""
        return np.add.reduceat(np.abs(self._data), self._pattern[1][:-1], axis=2).swapaxes(0, 1)

    def apply(self, blocks: Floats, *, transpose: bool = False) -> Floats:
        """Return the blocks of both products with a function."""
        products = np.zeros((2, *blocks.shape))
        for cell in np.flatnonzero(blocks.any(axis=1)).tolist():
            for product, matrix in zip(products, self.of(cell), strict=True):
                product[cell] = (matrix.T if transpose else matrix) @ blocks[cell]
        return products
