"""A solver for a matrix of which each rank holds a share."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from .._support.linear import Options, Solver, create_matrix, direct_options
from .._support.parallel import concatenate, exchange, shared_errors
from .._support.typing import Floats

# Up to this many unknowns, a better ordering than that by minimum degree does not repay its time.
SMALL_SYSTEM = 20_000


def add_over_ranks(comm: MPI.Comm, share: sparse.csr_array) -> tuple[slice, sparse.csr_array]:
    """Sum the ranks' matrices, and return this rank's range of rows with those rows. Collective."""
    bounds = np.linspace(0, share.shape[0], comm.size + 1).astype(int)
    parts = exchange(comm, [share[bounds[r] : bounds[r + 1]] for r in range(comm.size)])
    return slice(bounds[comm.rank], bounds[comm.rank + 1]), sum(parts[1:], parts[0])


class CoarseSolver:
    """Solves with the sum of the ranks' matrices, for vectors that every rank holds. Collective.

    With no options each rank factors a copy. A parallel factorization adds in the order in which
    messages arrive, so its results would not repeat exactly. With options, one KSP spans the ranks.
    """

    def __init__(self, comm: MPI.Comm, share: sparse.csr_array, options: Options | None) -> None:
        self._comm, self._is_spread = comm, options is not None
        self._rows, rows = add_over_ranks(comm, share)
        if not self._is_spread and comm.size > 1:
            rows = sparse.vstack(comm.allgather(rows), format="csr")
        matrix = create_matrix(comm if self._is_spread else MPI.COMM_SELF, rows)
        defaults = direct_options(minimum_degree=share.shape[0] <= SMALL_SYSTEM)
        # A copy may run out of memory on one rank alone. A spread solver shares its own errors.
        with shared_errors(MPI.COMM_SELF if self._is_spread else comm):
            self._solver = Solver(matrix, defaults, "slod_coarse_", options)

    def solve(self, loads: Floats, *, transpose: bool = False) -> Floats:
        """Solve for each column of the loads."""
        comm = self._comm
        if self._is_spread:
            return concatenate(comm, self._solver.solve(loads[self._rows], transpose=transpose))
        if comm.size == 1 or loads.shape[1] < comm.size:
            return self._solver.solve(loads, transpose=transpose)
        with shared_errors(comm):
            own_columns = np.array_split(loads, comm.size, axis=1)[comm.rank]
            solutions = self._solver.solve(own_columns, transpose=transpose)
        return concatenate(comm, solutions.T).T
