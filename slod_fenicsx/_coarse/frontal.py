"""A multifrontal LU, by nested dissection.

The coarse matrices have hundreds of entries in a row, which a general sparse solver is slow to
analyse. Their rows have places, so recursive bisection gives a good tree at no cost. Each node of
that tree eliminates some columns in a dense *front*, with pivots among the *complete* rows:
those to which no later node adds an entry of the matrix. The nodes' *steps* number them from the
leaves up.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from .._kernels.compiler import call, load_kernels, pointer
from .._kernels.dissection import LEAF_ROWS, Workspace
from .._support.arrays import halve, permutation
from .._support.refinement import SolverError
from .._support.typing import Bools, Floats, Ints


class _Block(NamedTuple):
    """A dense part of a matrix."""

    rows: Ints
    columns: Ints
    values: Floats


class _Lines(NamedTuple):
    """The rows of a CSR matrix, or the columns of a CSC one."""

    starts: Ints
    indices: Ints
    entries: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array | sparse.csc_array) -> "_Lines":
        """Return the arrays as the kernels take them."""
        if not np.diff(matrix.indptr).all():
            raise SolverError("the factorization met a zero pivot")
        return cls(
            matrix.indptr.astype(np.int64), np.asarray(matrix.indices, np.int32), matrix.data
        )

    def extremes(self, labels: Ints) -> Ints:
        """Return the least and the greatest label of each line's indices, as two rows."""
        extremes = np.empty((2, len(labels)), np.int64)
        call("find_extremes", len(labels), self.starts, self.indices, labels, *extremes)
        return extremes

    def reach(self, lines: Ints, is_open: Bools) -> Bools:
        """Mark the open indices that some lines have."""
        marks = np.zeros(len(is_open), bool)
        call("mark_indices", len(lines), lines, self.starts, self.indices, marks)
        return marks & is_open

    def add(self, front: Floats, lines: Ints, line_offsets: Ints, offsets: Ints) -> None:
        """Add some lines to a flattened front. An index with a negative offset is left out."""
        call("add_lines", len(lines), lines, *self, line_offsets, offsets, front)


class _Factors(NamedTuple):
    """A front [A B; C D] with A = LU.

    Attributes:
        pivots: L and U in one array, as LAPACK leaves them.
        lower: CU⁻¹.
        upper: L⁻¹B.
    """

    pivots: _Block
    lower: _Block
    upper: _Block

    def for_kernel(self) -> list[Any]:
        """Return the members of the kernel's ``Front``, which point into our arrays."""
        (rows, columns, pivots), lower, upper = self
        arrays = rows, columns, lower.rows, upper.columns, pivots.T, lower.values, upper.values
        return [len(rows), len(lower.rows), len(upper.columns), *map(pointer, arrays)]


class FrontalLU:
    """The factors of a square matrix whose rows have about equal norms.

    Args:
        matrix: The matrix.
        points: A place for each row. Any rows beyond them come last.
        is_galerkin: Whether rows and columns stand for the same functions. A row is then complete
            only where its column is eliminated, which halves the separators. Otherwise every row of
            a column may be its pivot.
    """

    def __init__(self, matrix: sparse.csr_array, points: Floats, *, is_galerkin: bool) -> None:
        self._by_row, self._by_column = _Lines.of(matrix), _Lines.of(matrix.tocsc())
        depth = ((max(len(points), 1) - 1) // LEAF_ROWS).bit_length()
        leaves = np.full(matrix.shape[0], 2**depth - 1)
        leaves[: len(points)] = _number_leaves(points, depth)
        lowest, highest = self._by_column.extremes(leaves)
        if is_galerkin:
            # Of two coupled functions in different halves, the later one joins the separator.
            lowest = np.minimum(lowest, self._by_row.extremes(leaves)[0])
            self._row_steps = self._column_steps = _common_step(np.minimum(lowest, leaves), leaves)
        else:
            self._row_steps = _common_step(leaves, leaves)
            self._column_steps = _common_step(lowest, highest)
        self._fronts, self._workspace = list[_Factors](), Workspace()
        self._factor_subtree(0, depth)
        del self._by_row, self._by_column, self._workspace
        self._table = load_kernels().ffi.new(
            "Front[]", [each.for_kernel() for each in self._fronts]
        )

    def solve(self, loads: Floats, *, transpose: bool = False) -> Floats:
        """Solve for each column of the loads."""
        rest, solutions = np.array(loads, float, order="C"), np.empty(loads.shape)
        # Python's overhead would double the cost of a single load, and so of a time step.
        if loads.shape[1] == 1 and not transpose:
            work = np.empty(len(rest))
            call("solve_fronts", len(self._fronts), self._table, rest, solutions, work)
        else:
            self._substitute(rest, solutions, transpose)
        return solutions

    def _substitute(self, rest: Floats, solutions: Floats, transpose: bool) -> None:
        if transpose:
            for (_, columns, lu), _, upper in self._fronts:
                rest[columns] = part = lapack.dtrtrs(lu, rest[columns], trans=1)[0]
                rest[upper.columns] -= upper.values.T @ part
            for (rows, columns, lu), lower, _ in reversed(self._fronts):
                part = rest[columns] - lower.values.T @ solutions[lower.rows]
                solutions[rows] = lapack.dtrtrs(lu, part, lower=1, unitdiag=1, trans=1)[0]
            return
        for (rows, _, lu), lower, _ in self._fronts:
            rest[rows] = part = lapack.dtrtrs(lu, rest[rows], lower=1, unitdiag=1)[0]
            rest[lower.rows] -= lower.values @ part
        for (rows, columns, lu), _, upper in reversed(self._fronts):
            part = rest[rows] - upper.values @ solutions[upper.columns]
            solutions[columns] = lapack.dtrtrs(lu, part)[0]

    def _factor_subtree(self, first: int, depth: int) -> _Block:
        """Eliminate in the subtree of 2^depth leaves from ``first``, and return what is left."""
        starts = [first, first + 2 ** (depth - 1)] if depth else []
        parts = [self._factor_subtree(start, depth - 1) for start in starts]
        step = int(_common_step(np.array(first), np.array(first + 2**depth - 1)))
        rows, columns, front = self._assemble(step, parts)
        complete = np.count_nonzero(self._row_steps[rows] <= step)
        count = np.count_nonzero(self._column_steps[columns] == step)
        if count == 0:
            return _Block(rows, columns, front.copy())
        panel, swaps, failed = lapack.dgetrf(front[: max(complete, 1), :count])
        if failed or complete < count:
            raise SolverError("the factorization met a zero pivot")
        pivots, others = np.split(permutation(swaps, len(rows)), [count])
        lu = np.asfortranarray(panel[:count])
        # BLAS stores by columns, and so sees the transposes of our blocks.
        below = blas.dtrsm(1.0, lu, front[complete:, :count].T, trans_a=1).T
        below = np.ascontiguousarray(np.vstack([panel[count:], below]))
        lower = _Block(rows[others], columns[:count], below)
        right = blas.dtrsm(1.0, lu, front[pivots, count:].T, side=1, lower=1, trans_a=1, diag=1).T
        upper, schur = _Block(rows[pivots], columns[count:], right), front[others, count:]
        if schur.size:
            schur = blas.dgemm(-1.0, right.T, lower.values.T, 1.0, schur.T, overwrite_c=True).T
        self._fronts.append(_Factors(_Block(upper.rows, lower.columns, lu), lower, upper))
        return _Block(lower.rows, upper.columns, schur)

    def _assemble(self, step: int, parts: list[_Block]) -> _Block:
        """Add up the children's Schur complements, and the rows and columns that end here."""
        row_steps, column_steps = self._row_steps, self._column_steps
        new_rows, new_columns = (np.flatnonzero(each == step) for each in (row_steps, column_steps))
        has_row = self._by_column.reach(new_columns, row_steps > step)
        has_column = self._by_row.reach(new_rows, column_steps >= step)
        has_row[new_rows] = has_column[new_columns] = True
        for part in parts:
            has_row[part.rows] = has_column[part.columns] = True
        rows, row_places = _order(has_row, row_steps)
        columns, places = _order(has_column, column_steps)

        front, offsets = self._workspace.take(len(rows) * len(columns)), len(columns) * row_places
        front[:] = 0
        self._by_row.add(front, new_rows, offsets, places)
        self._by_column.add(front, new_columns, places, np.where(row_steps > step, offsets, -1))
        while parts:
            part = parts.pop()
            targets = offsets[part.rows], places[part.columns]
            call("add_dense", *part.values.shape, part.values, *targets, front)
        return _Block(rows, columns, front.reshape(len(rows), len(columns)))


def _number_leaves(points: Floats, depth: int) -> Ints:
    """Return each point's leaf, whose binary digits are its halves from the root down."""
    leaves = np.zeros(len(points), np.int64)
    if depth and len(points):
        for digit, half in enumerate(halve(points)):
            leaves[half] = (digit << depth - 1) + _number_leaves(points[half], depth - 1)
    return leaves


def _common_step(lowest: Ints, highest: Ints) -> Ints:
    """Return a number for the least subtree that holds two leaves. It rises towards the root."""
    depth = np.frexp(lowest ^ highest)[1].astype(np.int64)
    return 64 * (highest | (2**depth - 1)) + depth


def _order(marks: Bools, steps: Ints) -> tuple[Ints, Ints]:
    """Return the marked indices in the order of their steps; and each one's place there, or −1."""
    marked, places = np.flatnonzero(marks), np.full(len(marks), -1)
    marked = marked[np.argsort(steps[marked], kind="stable")]
    places[marked] = np.arange(len(marked))
    return marked, places
