"""What a researcher asks of a basis."""

import numbers
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from .._equation.operator import Operator
from .._meshes.patches import Patch, patches_around
from .._meshes.points import locate
from .._meshes.topology import CoarseTopology
from .._responses import PatchSolver, local_failures
from .._selection.base import decompose
from .._support.checks import as_real_array, check_finite, check_integer, describe
from .._support.parallel import check_same, shared_errors
from .._support.typing import Floats, Ints
from .rules import create_weighted_rule
from .settings import Settings

Where = int | Sequence[float] | Floats

# Up to this size a dense SVD is quicker than Lanczos' method.
DENSE_SIZE = 400


def find_cell(topology: CoarseTopology, where: Where) -> int:
    """Return the cell that has this global DOLFINx index, or that holds this point. Collective."""
    with shared_errors(topology.comm):
        if isinstance(where, numbers.Integral) and not isinstance(where, bool):
            if not 0 <= int(where) < topology.num_cells:
                raise ValueError(f"cell must be from 0 to {topology.num_cells - 1}, got {where}")
            cell = topology.by_dolfinx_index[int(where)]
        else:
            point = as_real_array("cell", where)
            if point.ndim != 1:
                raise TypeError(f"cell must be an index or a point, got {describe(where)}")
            check_finite("cell", point)
            cell = locate(topology, "cell", point[None])[0][0]
    check_same(topology.comm, cell=int(cell))
    return int(cell)


def find_patch(topology: CoarseTopology, where: Where, layers: int) -> Patch:
    """Return the patch around that cell. Collective."""
    with shared_errors(topology.comm):
        check_integer("layers", layers)
    return patches_around(topology, np.array([find_cell(topology, where)]), layers)[0]


def patch_weights(operator: Operator, patch: Patch, settings: Settings) -> Floats:
    """Return the weighted rule's weights for a patch, on the own cells. Collective."""
    topology, rule = operator.topology, create_weighted_rule(operator, settings)
    weights = np.zeros(topology.num_cells)
    weights[patch.cells] = rule.weights(patch)
    return weights[topology.own]


def match_functions(sources: sparse.csr_array, selection: str) -> tuple[Ints, Floats]:
    """Give each cell a function whose source is large on it.

    Returns:
        Each cell's function, and the sign of its source on the cell.
    """
    functions = cells = np.arange(sources.shape[0])
    if selection == "global":
        # Integer costs keep SciPy's matching from cycling on rounding.
        costs = sparse.csr_matrix(sources, copy=True)
        costs.eliminate_zeros()
        costs.data = np.rint(1 + 100 * np.abs(np.log(np.abs(costs.data))))
        _, functions = csgraph.min_weight_full_bipartite_matching(costs)
    return functions, np.where(sources[cells, functions] < 0, -1.0, 1.0)


def riesz_constant(sources: sparse.csr_array) -> float:
    """Return the larger of σ_max² and 1/σ_min², for the singular values of the sources."""
    size = sources.shape[0]
    if size <= DENSE_SIZE:
        values = np.linalg.svd(sources.toarray(), compute_uv=False)
        return float(max(values[0] ** 2, values[-1] ** -2))
    factors = linalg.splu(sparse.csc_array(sources))
    products = [lambda x: sources.T @ (sources @ x), lambda x: factors.solve(factors.solve(x, "T"))]
    start = np.random.default_rng(0).standard_normal(size)
    operators = [linalg.LinearOperator((size, size), each, dtype=float) for each in products]
    return float(max(linalg.eigsh(each, 1, v0=start, tol=1e-8)[0][0] for each in operators))


def patch_eigenvalues(operator: Operator, patch: Patch, settings: Settings) -> Floats:
    """Solve on one patch, and return its eigenvalues on every rank. Collective."""
    comm = operator.comm
    patches = [patch] if comm.rank == 0 else []
    solver = PatchSolver(operator, patches, settings.backend, settings.petsc_options)
    eigenvalues = None
    with shared_errors(comm), local_failures("a patch"):
        for batch in solver.solve():
            eigenvalues = decompose(batch.derivatives * batch.unit_sources[:, None])[0].norms ** 2
    return comm.bcast(eigenvalues)
