"""The mass and stiffness matrices in the steady basis, and in the functions that join it."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._coarse.block_sum import BlockSum
from .._equation.readings import Readings
from .._online.model import Model
from .._support.memory import check_memory
from .._support.parallel import total
from .._support.typing import Floats
from .capacity import Capacity
from .cell_matrices import CellMatrices
from .probes import Probes

# The functions are scaled to unit mass, and may be dependent to rounding. So both matrices get
# this fraction of the size of their terms on the diagonal, which keeps every mode decaying.
REGULARIZATION = 1e-14


class Reduction:
    """The Galerkin matrices of the basis Φ and the *extra* functions. All calls are collective.

    A *state* holds the coefficients of both. A *tested* load holds its products with the probes
    and then with the extra functions; those with Φ are never formed on their own.

    Attributes:
        size: The length of a state.
        mass: This rank's share of M.
        stiffness: Likewise of A.
        sketches: The products of the probes with M, with A and with the identity, times the
            functions; shape (3, probes, size).
        means: Takes a state to its means on the own cells.
        is_given: Which functions carry Dirichlet values, so that their coefficients are data.
        scales: A state's first entries times these are coefficients of the space's basis.
    """

    def __init__(self, model: Model, capacity: Capacity) -> None:
        self.model, self._comm = model, model.operator.comm
        self.matrices = CellMatrices(model.interiors, capacity)
        self.row_sums = self.matrices.row_sums()
        self.probes = Probes(model, capacity)
        self.size, self._shape = model.basis.size, model.operator.meshes.blocks.dofs.shape
        self.is_given = np.zeros(self.size, bool)
        self._extras = sparse.csr_array((0, int(np.prod(self._shape))))
        self.mass: sparse.csr_array
        self.stiffness: sparse.csr_array
        self.means: sparse.csr_array
        self.sketches: Floats
        self._load_rows: Floats
        self._project()

    @property
    def num_extras(self) -> int:
        """The number of extra functions."""
        return self._extras.shape[0]

    def add(self, blocks: Floats, *, is_given: bool = False) -> tuple[int, float]:
        """Let a function join, and return its place in a state and its coefficient there."""
        model, comm = self.model, self._comm
        products = self.matrices.apply(blocks)
        norm = np.sqrt(abs(total(comm, np.vdot(blocks, products[0])))) or 1.0
        blocks, products = blocks / norm, products / norm
        summary = f"the boundary values have taken {self.num_extras} different shapes"
        check_memory(comm, 24 * self._extras.nnz, summary, "give them as Constants times shapes")
        rows = [self.test_all(each) for each in self.matrices.apply(blocks, transpose=True)]
        columns = [self.test_all(each) for each in products]
        corners = [np.vdot(blocks, each) for each in products]
        floors = REGULARIZATION * np.tensordot(self.row_sums, blocks**2)
        self.mass, self.stiffness = (
            sparse.block_array([[old, column[:, None]], [row[None], [[corner]]]], format="csr")
            for old, column, row, corner in zip(
                (self.mass, self.stiffness), columns, rows, corners + floors, strict=True
            )
        )
        sketches = [*map(self.probes.test, products), self.probes.test(blocks, sizes=True)]
        self.sketches = np.dstack([self.sketches, total(comm, sketches)])
        means = sparse.csr_array(model.interiors.means(blocks)[:, None])
        self.means = sparse.hstack([self.means, means], format="csr")
        self._load_rows = np.vstack([self._load_rows, self._test_polynomials(blocks).ravel()])
        self._extras = sparse.vstack([self._extras, sparse.csr_array(blocks.reshape(1, -1))], "csr")
        self.is_given, self.size = np.append(self.is_given, is_given), self.size + 1
        return self.size - 1, float(norm)

    def checkpoint(self) -> Callable[[], None]:
        """Return a function that undoes later calls of `add`, which changes no array in place."""
        present = dict(vars(self))
        return lambda: vars(self).update(present)

    def blocks(self, state: Floats) -> Floats:
        """Return a state's values."""
        ours, extra = np.split(state, [len(self.scales)])
        return self.model.blocks(self.scales * ours) + (extra @ self._extras).reshape(self._shape)

    def test_all(self, load: Floats) -> Floats:
        """Apply the blocks of a load to all functions; this rank's share."""
        return np.append(self.scales * self.model.test(load), self._extras @ load.ravel())

    def test_readings(self, readings: Readings) -> Floats:
        """Return the rows that take a state to this rank's share of some outputs."""
        return np.array([self.test_all(load) for load in readings.loads()])

    def read(self, rows: sparse.csr_array) -> Floats:
        """Apply rows that act on flattened blocks to the extra functions; this rank's share."""
        return (rows @ self._extras.T).toarray()

    def test(self, moments: Floats, load: Floats | None) -> Floats:
        """Return the tested load of a polynomial source and of any blocks."""
        tested = self._load_rows @ moments.ravel()
        if load is not None:
            tested += np.append(self.probes.test(load), self._extras @ load.ravel())
        return total(self._comm, tested)

    def _project(self) -> None:
        model, basis, probes = self.model, self.model.basis, self.probes
        sums, floors = [BlockSum(self.size), BlockSum(self.size)], np.zeros((2, self.size))
        sketches = np.zeros((3, probes.count, self.size))
        load_rows = np.empty((probes.count, *model.no_moments().shape))
        for cell, entries in basis.by_cell():
            traces, functions = basis.traces[basis.pieces[entries]].T, basis.functions[entries]
            values = model.interiors.expand(traces[None], slice(cell, cell + 1))[0]
            tests = probes.on(cell)
            for which, matrix in enumerate(self.matrices.of(cell)):
                products = matrix @ values
                sums[which].add(functions, values.T @ products)
                sketches[which][:, functions] += tests.T @ products
            floors[:, functions] += self.row_sums[:, cell] @ values**2
            sketches[2][:, functions] += probes.on(cell, sizes=True).T @ values
            load_rows[:, cell] = tests.T @ model.interiors.loads[model.interiors.rows[cell]]
        matrices = [each.total() for each in sums]
        self.scales = 1 / np.sqrt(np.abs(total(self._comm, matrices[0].diagonal())))
        scale = sparse.diags_array(self.scales)
        self.mass, self.stiffness = (
            sparse.csr_array(scale @ (matrix + sparse.diags_array(REGULARIZATION * floor)) @ scale)
            for matrix, floor in zip(matrices, floors, strict=True)
        )
        self.sketches = total(self._comm, sketches) * self.scales
        self.means = sparse.csr_array(model.system.means @ scale)
        self._load_rows = load_rows.reshape(probes.count, -1)

    def _test_polynomials(self, blocks: Floats) -> Floats:
        interiors = self.model.interiors
        tested = self.model.no_moments()
        for cell in np.flatnonzero(blocks.any(axis=1)).tolist():
            tested[cell] = blocks[cell] @ interiors.loads[interiors.rows[cell]]
        return tested
