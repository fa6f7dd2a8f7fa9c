"""The SLOD space, and the online phase."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ._basis.inspection import (
    Where,
    find_cell,
    find_patch,
    match_functions,
    patch_eigenvalues,
    patch_weights,
    riesz_constant,
)
from ._files.storage import Contents, write_space
from ._online.error_estimate import ErrorEstimate, estimate_error
from ._online.model import Model
from ._online.outputs import Outputs, as_cell_values
from ._problem import ConvectionDiffusion
from ._support.checks import check_option
from ._support.parallel import check_same, shared_errors, single_threaded
from ._support.typing import Floats, Ints, Value
from ._values.user_value import Field

METHODS = ("slod", "slod_galerkin", "collocation")


class Space:
    """A SLOD basis with its factored coarse system; `create_space` or `load_space` makes one.

    All methods are collective, and so is the first use of ``riesz_constant``. Where one takes a
    ``cell``, give the coarse cell's global index in DOLFINx, or a point in it.

    Attributes:
        problem: The problem that it solves.
        dimension: The number of basis functions, which is that of the coarse cells.
        layers: The layers of each patch.
        selection: The rule that chose the sources.
        backend: The backend that solved on the patches.
        sigma: The largest L² norm of a basis function's normal derivative on its rim.
        timings: The seconds that this rank spent in each phase of making the space.
    """

    def __init__(
        self, problem: ConvectionDiffusion, model: Model, timings: dict[str, float]
    ) -> None:
        self.problem, self.timings = problem, timings
        self.dimension, self.sigma, settings = model.basis.size, model.sigma, model.settings
        self.layers, self.selection = settings.layers, settings.selection
        self.backend = settings.backend
        self._model, self._meshes = model, model.operator.meshes

    def __repr__(self) -> str:
        return (
            f"<SLOD space of dimension {self.dimension}, layers={self.layers}, "
            f"selection={self.selection!r}, sigma={self.sigma:.1e}>"
        )

    @single_threaded()
    def solve(self, f: Value, method: str = "slod_galerkin") -> fem.Function:
        """Solve for a source, with the present boundary values.

        Args:
            f: The source. A number, a Constant or a degree-0 Function on the coarse mesh is the
                fastest, as it needs no assembly.
            method: ``"slod_galerkin"`` tests with f itself, ``"slod"`` with its cell means, and
                ``"collocation"`` expands its cell means in the basis' sources.

        Returns:
            The solution, in ``problem.function_space``.
        """
        model, comm = self._model, self._meshes.comm
        with shared_errors(comm):
            check_option("method", method, METHODS)
        check_same(comm, method=method)
        model.refresh()
        means, load = model.project_source(Field("f", f, self._meshes))
        coefficients = model.solve_cellwise(means[:, None], collocate=method == "collocation")
        model.check_error(means[:, None], coefficients)
        if method == "slod_galerkin" and load is not None:
            coefficients = model.solve_load(load)
        return self._meshes.blocks.join(model.blocks(coefficients[:, 0]), "solution")

    @single_threaded()
    def solve_means(self, values: npt.ArrayLike) -> Floats:
        """Solve for cellwise constant sources, with no work on the fine mesh.

        Args:
            values: The sources on this rank's own coarse cells, shape (cells,) or (cells, k).

        Returns:
            The solutions' means on these cells, in the same shape.
        """
        model = self._model
        columns = as_cell_values(self._meshes, values)
        model.refresh(glance=True)
        coefficients = model.solve_cellwise(columns)
        model.check_error(columns, coefficients)
        means = model.system.means @ coefficients
        if model.lifted:
            means += model.lifted.means
        return means.reshape(np.shape(values))

    @single_threaded()
    def prepare_outputs(
        self, *, points: npt.ArrayLike | None = None, functionals: Sequence[Any] = ()
    ) -> Outputs:
        """Prepare linear outputs of the solution, so that they cost no work on the fine mesh.

        Args:
            points: Where to evaluate the solution, shape (n, dim); the same on every rank.
            functionals: Linear UFL forms in a test function of ``problem.function_space``.

        Returns:
            A function from cell values, as for `solve_means`, to the outputs: points first.
        """
        self._model.refresh()
        return Outputs(self._model, points, functionals)

    @single_threaded()
    def estimate_error(self, f: Value) -> ErrorEstimate:
        """Estimate the two errors of the solution for a source, without a fine solve."""
        self._model.refresh()
        return estimate_error(self._model, Field("f", f, self._meshes))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the space to an HDF5 file for `load_space`; a failure leaves an old file whole."""
        model = self._model
        contents = Contents(model.settings, self.sigma, model.basis, model.system.projection)
        write_space(path, model.operator, contents)

    def basis_function(self, cell: Where) -> fem.Function:
        """Return the basis function that belongs to a coarse cell, on the fine mesh."""
        return self._meshes.blocks.join(
            self._model.basis.combine(self._unit(cell)), "basis_function"
        )

    def basis_source(self, cell: Where) -> fem.Function:
        """Return that function's source, of unit L² norm, on the coarse mesh."""
        values = self._model.system.sources @ self._unit(cell)
        return self._meshes.cellwise_function(values, "basis_source")

    def basis_patch(self, cell: Where) -> fem.Function:
        """Return the indicator of that function's patch, on the coarse mesh."""
        basis = self._model.basis
        values = basis.as_matrix(np.ones(len(basis.functions))) @ np.abs(self._unit(cell))
        return self._meshes.cellwise_function(values, "basis_patch")

    @single_threaded()
    def patch_eigenvalues(self, cell: Where, layers: int | None = None) -> Floats:
        """Return the eigenvalues of ∫ λ_K λ_L ds on the patch around a cell, in rising order.

        Here λ_K is the normal derivative of the response to the L²-normalized indicator of K.
        The patch has the space's number of ``layers`` unless you give another.
        """
        model = self._model
        patch = find_patch(model.operator.topology, cell, self.layers if layers is None else layers)
        return patch_eigenvalues(model.operator, patch, model.settings)

    def patch_weights(self, cell: Where) -> fem.Function:
        """Return the weighted selection's weights on the patch around a cell, and zero outside."""
        model = self._model
        patch = find_patch(model.operator.topology, cell, self.layers)
        weights = patch_weights(model.operator, patch, model.settings)
        return self._meshes.cellwise_function(weights, "weights")

    @functools.cached_property
    def riesz_constant(self) -> float:
        """The least C with ‖c‖²/C ≤ ‖Σ c_j g_j‖² ≤ C ‖c‖², for the basis' sources g_j."""
        return riesz_constant(self._model.system.gather_sources())

    @functools.cached_property
    def _matching(self) -> tuple[Ints, Floats]:
        return match_functions(self._model.system.gather_sources(), self.selection)

    def _unit(self, cell: Where) -> Floats:
        """Return the coefficients of a cell's function, with its source positive on the cell."""
        index = find_cell(self._meshes.topology, cell)
        functions, signs = self._matching
        coefficients = np.zeros(self.dimension)
        coefficients[functions[index]] = signs[index]
        return coefficients
