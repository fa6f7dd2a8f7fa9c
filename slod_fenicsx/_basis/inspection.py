"""What a researcher asks of a basis."""

import numbers
from collections.abc import Sequence

import basix
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from .._equation.operator import Operator
from .._meshes.patches import Patch, Patches
from .._meshes.points import locate
from .._meshes.topology import CoarseTopology
from .._responses.failures import local_failures
from .._responses.flux_norm import FluxNorm
from .._responses.interiors import Interiors
from .._responses.solver import PatchSolver
from .._selection.base import decompose
from .._support.checks import as_real_array, check_finite, describe
from .._support.parallel import check_same, shared_errors
from .._support.typing import Floats, Ints
from .rules import create_weighted_rule
from .settings import Settings

Where = int | Sequence[float] | Floats

# Up to this size a dense SVD is quicker than Lanczos' method.
DENSE_SIZE = 400

# The fractions of a row's largest entry that a matching may go down to, in turn.
MATCHING_THRESHOLDS = (0.9, 0.7, 0.5, 0.3, 0.1, 1e-2, 1e-4, 0)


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
    return Patches(topology, layers).around(np.array([find_cell(topology, where)]))[0]


def patch_weights(operator: Operator, patch: Patch, settings: Settings) -> Floats:
    """Return the weighted rule's weights for a patch, on the own cells. Collective."""
    topology, rule = operator.topology, create_weighted_rule(operator, settings)
    weights = np.zeros(topology.num_cells)
    weights[patch.cells] = rule.weights(patch)
    return weights[topology.own]


def match_functions(sources: sparse.csr_array, selection: str) -> tuple[Ints, Floats]:
    """Give each polynomial on each cell a function whose source holds much of it.

    Returns:
        Each one's function, and the sign with which the source holds it.
    """
    functions = rows = np.arange(sources.shape[0])
    if selection == "global":
        entries = abs(sources).tocoo()
        shares = entries.data / abs(sources).max(axis=1).toarray().ravel()[entries.row]
        for least in MATCHING_THRESHOLDS:
            kept = shares >= least
            matched, partners = _match(entries.row[kept], entries.col[kept], len(rows))
            if len(matched) == len(rows):
                functions = partners[np.argsort(matched)]
                break
    return functions, np.where(sources[rows, functions] < 0, -1.0, 1.0)


def _match(rows: Ints, columns: Ints, size: int) -> tuple[Ints, Ints]:
    """Return a largest matching, as a flow; SciPy's matchings can take for ever on these graphs."""
    inlet, outlet, all_rows = 2 * size, 2 * size + 1, np.arange(size)
    tails = np.concatenate([np.full(size, inlet), rows, size + all_rows])
    heads = np.concatenate([all_rows, size + columns, np.full(size, outlet)])
    graph = sparse.csr_matrix((np.ones(len(tails), np.int32), (tails, heads)), (outlet + 1,) * 2)
    return (csgraph.maximum_flow(graph, inlet, outlet).flow[:size, size:inlet] > 0).nonzero()


def normalize_sources(
    interiors: Interiors, sources: sparse.csr_array
) -> tuple[sparse.csr_array, Floats]:
    """Return all cells' moments in L²-orthonormal polynomials, with unit columns; and their norms.

    On a distorted cell the reference cell's polynomials are not quite orthogonal. Collective.
    """
    operator, polynomials = interiors.operator, interiors.polynomials
    topology, template = operator.topology, operator.template
    points, weights = basix.make_quadrature(
        template.cell_type, 2 * polynomials.degree + template.dim
    )
    jacobians = template.slopes_at(np.asarray(points)) @ topology.corners[:, None]
    measures = np.abs(np.linalg.det(jacobians)) * weights
    measures *= (topology.volumes / measures.sum(axis=1))[:, None]
    values = polynomials.at(np.asarray(points))
    factors = np.linalg.cholesky(values.T @ (measures[:, :, None] * values)).swapaxes(1, 2)
    # The trained sources are orthogonal to these and to each other.
    whole = np.sqrt(topology.volumes)[:, None, None] * np.eye(interiors.count)
    whole[:, : polynomials.count, : polynomials.count] = factors
    cells = np.arange(topology.num_cells + 1)
    orthonormal = sparse.bsr_array((whole, cells[:-1], cells)).tocsr() @ sources
    norms = linalg.norm(orthonormal, axis=0)
    return sparse.csr_array(orthonormal @ sparse.diags_array(1 / norms)), norms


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


def patch_eigenvalues(
    interiors: Interiors, norm: FluxNorm, patch: Patch, settings: Settings
) -> Floats:
    """Solve on one patch, and return its eigenvalues on every rank. Collective."""
    comm = interiors.operator.comm
    patches = [patch] if comm.rank == 0 else []
    solver = PatchSolver(interiors, patches, settings.backend, settings.petsc_options)
    eigenvalues = None
    with shared_errors(comm), local_failures("a patch"):
        for responses in solver.solve():
            weights = norm.derivative_weights(responses.layout, responses.cells)
            eigenvalues = decompose(responses.weigh(weights), thorough=True).norms ** 2
    return comm.bcast(eigenvalues)
