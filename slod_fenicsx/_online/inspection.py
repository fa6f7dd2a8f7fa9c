"""What a researcher asks of a basis."""

import functools
import numbers
from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.sparse import csgraph, linalg

from .._basis.rules import create_weighted_rule
from .._interface.patches import Patch, Patches
from .._meshes.meshes import Meshes
from .._responses.failures import local_failures
from .._responses.interiors import Interiors
from .._responses.plain import create_plain_backend
from .._responses.solver import PatchSolver, check_patch_size
from .._selection.custom_rule import PatchSolution
from .._support.checks import as_real_array, check_finite, check_integer, describe
from .._support.memory import check_memory
from .._support.parallel import check_same, shared_errors
from .._support.typing import Floats, Ints
from .model import Model

Where = int | Sequence[float] | Floats

# The fractions of a row's largest entry that a matching may go down to, in turn.
MATCHING_THRESHOLDS = (0.9, 0.7, 0.5, 0.3, 0.1, 1e-2, 1e-4, 0)


class Inspector:
    """The methods of `Space` that show its basis; their docstrings are there. Collective."""

    def __init__(self, model: Model) -> None:
        self._model, self._meshes = model, model.operator.meshes

    def function(self, cell: Where, index: int) -> fem.Function:
        """See `Space.basis_function`."""
        blocks = self._model.blocks(self._coefficients(cell, index))
        return self._meshes.blocks.join(blocks, "basis_function")

    def source(self, cell: Where, index: int) -> fem.Function:
        """See `Space.basis_source`."""
        interiors, polynomials = self._model.interiors, self._model.interiors.polynomials
        moments = self._model.system.sources @ self._coefficients(cell, index)
        moments = moments.reshape(-1, interiors.count)[:, : polynomials.count]
        return polynomials.as_function(moments, "basis_source")

    def support(self, cell: Where, index: int) -> fem.Function:
        """See `Space.basis_patch`."""
        basis = self._model.basis
        incidence = basis.as_matrix(np.ones((len(basis.functions), 1)))
        values = incidence @ (self._coefficients(cell, index) != 0)
        return self._meshes.cellwise_function(values, "basis_patch")

    def matrix(self) -> sparse.csr_array:
        """See `Space.basis_matrix`."""
        basis, interiors, blocks = self._model.basis, self._model.interiors, self._meshes.blocks
        shape = (len(basis.pieces), self._meshes.cells.num_nodes)
        # The values are held once alone, and twice with their indices.
        needed = (8 + 2 * 12) * shape[0] * shape[1]
        check_memory(self._meshes.comm, needed, "basis_matrix() is large", "use basis_function")
        values = np.empty(shape)
        for cell, entries in basis.by_cell():
            traces = basis.traces[basis.pieces[entries]]
            values[entries] = interiors.expand(traces.T[None], np.array([cell]))[0].T
        matrix = blocks.own_rows(basis.as_matrix(values))
        matrix.eliminate_zeros()
        return matrix

    def solve_patch(self, cell: Where, layers: int) -> PatchSolution:
        """See `Space.solve_patch`."""
        model, settings, comm = self._model, self._model.settings, self._meshes.comm
        with shared_errors(comm):
            check_integer("layers", layers)
        check_same(comm, layers=layers)
        check_patch_size(self._meshes.cells, layers, settings.degree, 0)
        patch, derivatives = self._patch(cell, layers), None
        # One rank solves, so that all have the same eigenvectors.
        patches = [patch] * (comm.rank == 0)
        solver = PatchSolver(model.interiors, patches, settings.backend, settings.petsc_options)
        with shared_errors(comm), local_failures("a patch"):
            for responses in solver.solve():
                derivatives = responses.weigh(responses.derivative_weights)
        submeshes = create_plain_backend(model.interiors, patch.cells, settings.petsc_options)
        indices = np.argsort(self._meshes.cells.by_dolfinx_index)
        return PatchSolution(patch, indices, comm.bcast(derivatives), submeshes.functions)

    def weights(self, cell: Where) -> fem.Function:
        """See `Space.patch_weights`."""
        model, coarse = self._model, self._meshes.cells
        patch, weights = self._patch(cell, model.settings.layers), np.zeros(coarse.num_cells)
        weights[patch.cells] = create_weighted_rule(model.operator, model.settings).weights(patch)
        return self._meshes.cellwise_function(weights[coarse.own], "weights")

    def riesz_constant(self) -> float:
        """Return the larger of σ_max² and 1/σ_min², for the singular values of the unit sources."""
        sources, _ = _normalize(self._model.interiors, self._model.system.gather_sources())
        if (size := sources.shape[0]) == 1:
            return 1.0
        lu = linalg.splu(sparse.csc_array(sources))
        products = [lambda x: sources.T @ (sources @ x), lambda x: lu.solve(lu.solve(x, "T"))]
        start = np.random.default_rng(0).standard_normal(size)
        operators = [linalg.LinearOperator((size, size), each, dtype=float) for each in products]
        return float(max(linalg.eigsh(each, 1, v0=start, tol=1e-8)[0][0] for each in operators))

    @functools.cached_property
    def _matching(self) -> tuple[Ints, Floats]:
        model = self._model
        sources, norms = _normalize(model.interiors, model.system.gather_sources())
        functions, signs = _match_functions(sources, model.settings.selection)
        return functions, signs / norms[functions]

    def _coefficients(self, cell: Where, index: int) -> Floats:
        """Return those of a cell's function, with its own polynomial positive in its source."""
        count, comm = self._model.interiors.count, self._meshes.comm
        with shared_errors(comm):
            check_integer("index", index, 0)
            if index >= count:
                degree = self._model.settings.degree
                raise ValueError(f"index must be below {count} at degree={degree}, got {index}")
        check_same(comm, index=index)
        row = count * _find_cell(self._meshes, cell) + index
        functions, factors = self._matching
        coefficients = np.zeros(self._model.basis.size)
        coefficients[functions[row]] = factors[row]
        return coefficients

    def _patch(self, cell: Where, layers: int) -> Patch:
        coarse = self._meshes.cells
        return Patches(coarse, layers).around(np.array([_find_cell(self._meshes, cell)]))[0]


def _find_cell(meshes: Meshes, where: Where) -> int:
    """Return the cell that has this global index for users, or holds this point. Collective."""
    coarse = meshes.cells
    is_index = isinstance(where, numbers.Integral) and not isinstance(where, bool)
    with shared_errors(coarse.comm):
        given = as_real_array("cell", where) if not is_index else np.array(where)
        if is_index and not 0 <= given < coarse.num_cells:
            raise ValueError(f"cell must be from 0 to {coarse.num_cells - 1}, got {where}")
        if not is_index and given.ndim != 1:
            raise TypeError(f"cell must be an index or a point, got {describe(where)}")
        if not is_index:
            check_finite("cell", given)
    check_same(coarse.comm, cell=given.tolist())
    return int(
        coarse.by_dolfinx_index[int(given)] if is_index else meshes.locate("cell", given[None])[0]
    )


def _match_functions(sources: sparse.csr_array, selection: str) -> tuple[Ints, Floats]:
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


def _normalize(interiors: Interiors, sources: sparse.csr_array) -> tuple[sparse.csr_array, Floats]:
    """Return all cells' moments in L²-orthonormal polynomials, with unit columns; and norms."""
    coarse, polynomials = interiors.operator.cells, interiors.polynomials
    factors = np.linalg.cholesky(polynomials.gram()).swapaxes(1, 2)
    # The trained sources are orthogonal to these and to each other.
    whole = np.sqrt(coarse.volumes)[:, None, None] * np.eye(interiors.count)
    whole[:, : polynomials.count, : polynomials.count] = factors
    cells = np.arange(coarse.num_cells + 1)
    orthonormal = sparse.bsr_array((whole, cells[:-1], cells)).tocsr() @ sources
    norms = linalg.norm(orthonormal, axis=0)
    return sparse.csr_array(orthonormal @ sparse.diags_array(1 / norms)), norms
