"""Fine matrices, kept apart by coarse cell, for products alone."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .._kernels.compiler import call
from .._meshes.template import Template
from .._support.arrays import batches, number_distinct
from .._support.typing import Floats, Ints
from .elements import Elements
from .forms import mass_form


class _Pattern(NamedTuple):
    """The non-zeros on one coarse cell in CSR form, and the sum of element entries into them."""

    starts: Ints
    columns: Ints
    add_up: sparse.csr_array
    codes: Ints


class CellMatrices:
    """A sparse matrix on each of some own coarse cells. Products are not collective.

    Args:
        template: The refined cell.
        tabulate: Returns the element matrices within some own cells.
        cells: The own cells that get a matrix.
        classes: A label for each of these; cells with one label have the same matrix.
    """

    def __init__(
        self, template: Template, tabulate: Callable[[Ints], Floats], cells: Ints, classes: Ints
    ) -> None:
        self._pattern, self._size = _find_pattern(template), template.num_nodes
        leaders, self._rows = number_distinct(classes)
        self._leaders, add_up = cells[leaders], self._pattern.add_up
        self._table = np.empty((len(leaders), add_up.shape[0]))
        for rows in batches(np.arange(len(leaders)), 4 * add_up.shape[1]):
            for row, tensors in zip(rows, tabulate(self._leaders[rows]), strict=True):
                self._table[row] = add_up @ tensors.ravel()

    @classmethod
    def of_operator(cls, elements: Elements, cells: Ints | None = None) -> "CellMatrices":
        """Return A with its facet terms, on some own cells or on all."""
        operator, template = elements.operator, elements.operator.template
        cells = np.arange(len(operator.topology.own)) if cells is None else cells
        classes = operator.classes[operator.topology.own[cells]]
        result = cls(template, elements.matrices, cells, classes)
        robin = operator.own_robin[result._leaders].tocoo()
        rows, columns = np.divmod(robin.col.astype(np.int64), template.num_skeleton)
        places = np.searchsorted(result._pattern.codes, template.num_nodes * rows + columns)
        np.add.at(result._table, (robin.row, places), robin.data)
        return result

    @classmethod
    def of_mass(cls, elements: Elements, weight: Floats | None = None) -> "CellMatrices":
        """Return M, with a weight at the quadrature points or with none. Collective."""
        operator, space = elements.operator, elements.space
        cells = np.arange(len(operator.topology.own))
        given = fem.Function(fem.functionspace(space.mesh, operator.coefficients.element()))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        form = operator.meshes.compile(mass_form(elements.terms, given, u, v))
        classes = operator.classes[operator.topology.own]
        classes = elements.shapes if elements.terms.tau is None else classes
        ones = np.broadcast_to(1.0, operator.coefficients.values("reaction").shape)
        more = {given: ones if weight is None else weight}

        def tabulate(some: Ints) -> Floats:
            return elements.tabulate(form, some, operator.template.cells.shape[1], more)

        return cls(operator.template, tabulate, cells, classes if weight is None else cells)

    def times(self, factor: float) -> "CellMatrices":
        """Return a multiple of these matrices."""
        other = copy.copy(self)
        other._table = factor * self._table
        return other

    def on(self, cell: int) -> sparse.csr_array:
        """Return the matrix of one of its cells."""
        arrays = (self._table[self._rows[cell]], self._pattern.columns, self._pattern.starts)
        return sparse.csr_array(arrays, shape=(self._size, self._size))

    def row_norms(self, cells: Any = slice(None)) -> Floats:
        """Return the sums of magnitudes in the rows, as blocks on some of its cells or on all."""
        rows, places = np.unique(self._rows[cells], return_inverse=True)
        return np.add.reduceat(np.abs(self._table[rows]), self._pattern.starts[:-1], axis=1)[places]

    def apply(self, blocks: Floats, *, transpose: bool = False) -> Floats:
        """Return each cell's share of the product with a function."""
        products, pattern = np.zeros(blocks.shape), self._pattern[:2]
        vectors = np.ascontiguousarray(blocks)
        call(
            "multiply_sparse",
            *blocks.shape,
            *pattern,
            self._table,
            self._rows,
            transpose,
            vectors,
            products,
        )
        return products


@functools.lru_cache(maxsize=4)
def _find_pattern(template: Template) -> _Pattern:
    pairs = template.num_nodes * template.cells[:, :, None] + template.cells[:, None, :]
    codes, places = np.unique(pairs.ravel(), return_inverse=True)
    add_up = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
    rows, columns = np.divmod(codes, template.num_nodes)
    starts = np.searchsorted(rows, np.arange(template.num_nodes + 1))
    return _Pattern(starts.astype(np.int32), columns.astype(np.int32), add_up, codes)
