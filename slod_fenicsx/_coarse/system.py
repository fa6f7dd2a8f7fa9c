"""The coarse systems: N equations for the coefficients of the N basis functions."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._basis.functions import Basis
from .._equation.operator import Operator
from .._support.arrays import BATCH_SIZE
from .._support.exceptions import SingularBasisError
from .._support.linear import Options, SolverError
from .._support.parallel import total
from .._support.typing import Floats
from .solver import CoarseSolver

# The sources count as dependent if a unit combination of them has less than this norm. The
# Galerkin matrix sees its square, which is then lost in rounding.
LEAST_COMBINATION = 1e-8


class Projection(NamedTuple):
    """This rank's share of the operator in the basis.

    Attributes:
        loads: For each entry, the load of the cell's indicator applied to the function.
        means: For each entry, the function's mean on the cell.
        matrix: The own cells' share of a(φ_j, φ_i), in row i and column j.
    """

    loads: Floats
    means: Floats
    matrix: sparse.csr_array


def project(operator: Operator, basis: Basis) -> Projection:
    """Form the coarse matrix. As Aφ = Bg + flux, it takes no product with the fine matrix."""
    unit_loads, mean_weights = operator.own_integrals
    width = operator.template.num_skeleton
    loads, means = np.empty((2, len(basis.functions)))
    matrix = _BlockSum(basis.size)
    for cell, entries in basis.by_cell():
        pieces = basis.pieces[entries]
        values = basis.values[pieces]
        loads[entries], means[entries] = values @ unit_loads[cell], values @ mean_weights[cell]
        block = values[:, :width] @ basis.fluxes[pieces].T
        block += loads[entries, None] * basis.sources[entries]
        matrix.add(basis.functions[entries], block)
    return Projection(loads, means, matrix.total())


class _BlockSum:
    """A sparse sum of dense square blocks, which overlap too much to be kept apart."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._sums: list[sparse.csr_array] = []
        self._indices: list[np.ndarray] = []
        self._blocks: list[Floats] = []
        self._pending = 0

    def add(self, indices: np.ndarray, block: Floats) -> None:
        self._indices.append(indices.astype(np.int32))
        self._blocks.append(block.ravel())
        self._pending += block.size
        if self._pending > 2 * BATCH_SIZE:
            self._flush()

    def total(self) -> sparse.csr_array:
        self._flush()
        return sum(reversed(self._sums), sparse.csr_array((self._size, self._size)))

    def _flush(self) -> None:
        if not self._blocks:
            return
        sizes = np.array([len(indices) for indices in self._indices])
        rows = np.concatenate(self._indices)
        columns = np.concatenate([np.tile(indices, len(indices)) for indices in self._indices])
        starts = np.concatenate([[0], np.cumsum(sizes.repeat(sizes))]).astype(np.int32)
        stacked = sparse.csr_array(
            (np.concatenate(self._blocks), columns, starts), shape=(len(rows), self._size)
        )
        # A product with a matrix of ones adds equal rows, far faster than sorting entries does.
        adder = sparse.csc_array(
            (np.ones(len(rows)), rows, np.arange(len(rows) + 1, dtype=np.int32)),
            shape=(self._size, len(rows)),
        )
        self._sums.append(adder.tocsr() @ stacked)
        # Adding sums of like size keeps the cost linear, up to a logarithm.
        while len(self._sums) > 1 and self._sums[-2].nnz < 2 * self._sums[-1].nnz:
            self._sums.append(self._sums.pop() + self._sums.pop())
        self._indices, self._blocks, self._pending = [], [], 0


class CoarseSystem:
    """The Galerkin and the collocation system of a basis. All calls are collective.

    Coefficient vectors are whole on every rank; values on cells cover the own cells.

    Attributes:
        sources: Takes coefficients to their source's value on each own cell.
        loads: Its transpose takes a cellwise source to this rank's share of the coarse load.
        means: Takes coefficients to their function's mean on each own cell.
    """

    def __init__(
        self, operator: Operator, basis: Basis, projection: Projection, options: Options | None
    ) -> None:
        self._operator, self._options = operator, options
        self.projection = projection
        self.sources = basis.as_matrix(basis.sources)
        self.loads = basis.as_matrix(projection.loads)
        self.means = basis.as_matrix(projection.means)
        self._galerkin = self._factor(projection.matrix)
        self._check_independence()

    def solve_galerkin(self, shares: Floats, *, transpose: bool = False) -> Floats:
        """Solve for the sum of the ranks' loads, of shape (functions, k)."""
        return self._solve(self._galerkin, total(self._operator.comm, shares), transpose)

    def collocate(self, values: Floats) -> Floats:
        """Return the coefficients whose source has these cell values, of shape (own cells, k)."""
        return self._solve(self._collocation, self._operator.gather(values), False)

    def gather_sources(self) -> sparse.csr_array:
        """Return G: column j is source j in the L²-normalized indicators of all cells."""
        topology = self._operator.topology
        rows = sparse.vstack(self._operator.comm.allgather(self.sources), format="csr")
        rows = rows[np.argsort(topology.by_dolfinx_index)]
        return sparse.csr_array(sparse.diags_array(np.sqrt(topology.volumes)) @ rows)

    @functools.cached_property
    def _collocation(self) -> CoarseSolver:
        topology, entries = self._operator.topology, self.sources.tocoo()
        places = (topology.own[entries.row], entries.col)
        shape = (topology.num_cells, topology.num_cells)
        return self._factor(sparse.csr_array((entries.data, places), shape=shape))

    def _factor(self, share: sparse.csr_array) -> CoarseSolver:
        try:
            return CoarseSolver(self._operator.comm, share, self._options)
        except SolverError as error:
            raise _singular(str(error)) from None

    def _solve(self, solver: CoarseSolver, loads: Floats, transpose: bool) -> Floats:
        try:
            return solver.solve(loads, transpose=transpose)
        except SolverError as error:
            raise _singular(str(error)) from None

    def _check_independence(self) -> None:
        """Seek a combination of the sources that vanishes, by one step of inverse iteration."""
        comm, topology = self._operator.comm, self._operator.topology
        load = np.random.default_rng(0).standard_normal((topology.num_cells, 1))
        coefficients = self._solve(self._galerkin, load, False)[:, 0]
        source = self.sources @ (coefficients / linalg.norm(coefficients))
        norm = np.sqrt(total(comm, topology.volumes[topology.own] @ source**2))
        if not norm > LEAST_COMBINATION:
            raise _singular(f"coefficients of norm 1 give a source of norm {norm:.1e}")


def _singular(cause: str) -> SingularBasisError:
    return SingularBasisError(
        f"the coarse system could not be solved: {cause}. The basis is singular or nearly so. "
        "Use selection='global', more refinements, or another number of layers, and loosen or "
        "remove any coarse_options"
    )
