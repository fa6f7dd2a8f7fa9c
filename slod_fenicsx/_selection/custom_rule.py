"""A user's own selection, and the view of a patch that it gets."""

import functools
from collections.abc import Callable

import numpy as np
import numpy.typing as npt
from dolfinx import fem, mesh

from .._interface.patches import Patch
from .._support.checks import as_real_array, check_finite
from .._support.exceptions import SingularBasisError
from .._support.typing import Floats, Ints
from .base import CellwiseRule, Sources, decompose

# Gives the responses on a patch, for its cells.
Respond = Callable[[Ints], list[fem.Function]]


class PatchSolution:
    """The responses on one patch, from ``space.solve_patch``. No use of it is collective.

    Each of the patch's cells has m sources of unit L² norm, the constant first. Source k·m + i is
    the i-th on ``cells[k]``, and λᵢ is the normal derivative of the response to source i.

    Attributes:
        cells: The patch's coarse cells, by their global indices in DOLFINx.
        centre: The place in ``cells`` of the cell that the patch surrounds.
        gram: The matrix of ∫ λᵢλⱼ ds over the rim, with the rim's mass lumped.
        eigenvalues: Its eigenvalues, in rising order. They are squared singular values, and keep
            digits that ``gram`` has lost.
        eigenvectors: Its orthonormal eigenvectors, as columns.
    """

    def __init__(self, patch: Patch, indices: Ints, derivatives: Floats, respond: Respond) -> None:
        self.cells, self.centre = indices[patch.cells], patch.centre
        spectrum = decompose(derivatives, thorough=True)
        self.gram = derivatives.T @ derivatives
        self.eigenvalues, self.eigenvectors = spectrum.norms**2, spectrum.vectors.T
        self._respond = functools.partial(respond, patch.cells)

    @functools.cached_property
    def responses(self) -> list[fem.Function]:
        """The response to each source, on `mesh`. They are worked out at their first use."""
        return self._respond()

    @property
    def mesh(self) -> mesh.Mesh:
        """The patch's fine cells, as a serial submesh. MPICH lets about 400 be alive at once."""
        return self.responses[0].function_space.mesh


Selection = Callable[[PatchSolution], npt.ArrayLike]


class CustomRule(CellwiseRule):
    """Asks ``select`` for each cell's sources; ``indices`` are the cells' numbers in DOLFINx."""

    def __init__(self, select: Selection, indices: Ints, respond: Respond) -> None:
        # The user's code runs with the user's handling of overflow, not that of the local solves.
        self._select = np.errstate(**np.geterr())(select)
        self._indices, self._respond = indices, respond

    def nominate(self, patch: Patch, fluxes: Floats) -> Sources:
        """Return the user's sources, checked and scaled to unit norm."""
        solution = PatchSolution(patch, self._indices, fluxes, self._respond)
        cell, largest = solution.cells[patch.centre], solution.eigenvalues[-1] ** 0.5
        try:
            result = self._select(solution)
        except Exception as error:
            raise ValueError(f"selection raised {error!r} for cell {cell}") from error
        name = f"the result of selection for cell {cell}"
        columns = as_real_array(name, result)
        shape = (fluxes.shape[1], fluxes.shape[1] // len(patch.cells))
        if shape not in (columns.shape, (*columns.shape, 1)):
            raise ValueError(
                f"{name} must have the shape {shape}, with a row for each response and a column "
                f"for each of the cell's sources, got {columns.shape}"
            )
        check_finite(name, columns)
        norms = np.hypot.reduce(columns, axis=0, initial=0)
        columns = columns.reshape(shape) / np.where(norms > 0, norms, 1)
        if (rank := np.linalg.matrix_rank(columns)) < shape[1]:
            raise SingularBasisError(f"{name} must have independent columns, got the rank {rank}")
        return Sources(columns.T, np.linalg.norm(fluxes @ columns, axis=0), largest)
