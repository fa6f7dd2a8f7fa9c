"""A problem's forms, and their element matrices on the clusters."""

import functools
from contextlib import AbstractContextManager

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .._clusters.cells import NO_MASS
from .._clusters.meshes import ClusterMeshes
from .._equation.cell_matrices import with_entries
from .._equation.forms import Terms
from .._equation.samples import inner_element
from .._support.checks import check_finite
from .._support.compat import JIT_OPTIONS
from .._support.constants import constants_at
from .._support.parallel import shared_errors
from .._support.quadrature import Quadrature
from .._support.typing import Floats


class Forms:
    """The forms of A and M, compiled. They follow their Constants. All calls are collective.

    Attributes:
        rule: The quadrature rule at whose points sources are sampled.
        terms: The coefficients, if sources take SUPG's term; else None.
    """

    def __init__(
        self,
        meshes: ClusterMeshes,
        bilinear: ufl.Form,
        mass: ufl.Form,
        rule: Quadrature,
        terms: Terms | None = None,
    ) -> None:
        self.meshes, self.bilinear, self.mass = meshes, bilinear, mass
        self.rule, self.terms = rule, terms
        self.constants = [*bilinear.constants(), *mass.constants()]
        self.compiled = fem.form(bilinear, jit_options=JIT_OPTIONS)

    def at(self, values: list[Floats]) -> AbstractContextManager[None]:
        """Give the Constants these values for the length of a block."""
        return constants_at(self.constants, values)

    def values(self) -> list[Floats]:
        """Return the Constants' present values."""
        return [each.value.copy() for each in self.constants]

    def weighted_mass(self, weight: Floats | float) -> fem.Form:
        """Return M's form, with a number or values by cluster for a weight; until the next call."""
        if np.ndim(weight) == 0:
            factor, form = self._uniform_mass
            factor.value = weight
            return form
        (factor, form), count = self._varying_mass, len(self.meshes.children)
        dofs = factor.function_space.dofmap.list[:count]
        factor.x.array[dofs] = self.meshes.numbering.to_cells(np.asarray(weight))
        factor.x.scatter_forward()
        return form

    def tensors(self, name: str, form: fem.Form) -> Floats:
        """Return element matrices whose sum is a form's matrix, as `of_elements` arranges them.

        An entry is split among the cells that hold both its dofs, in proportion to their volumes.
        That gives a mass matrix' own element matrices; for any other, only the sum matters.
        """
        numbering = self.meshes.numbering
        matrix = sparse.csr_array(fem.assemble_matrix(form).to_scipy(ghosted=True).tocsr())
        with shared_errors(self.meshes.comm):
            check_finite(f"the matrix of {name}", matrix.data)
        local, size = numbering.local, numbering.local.shape[1]
        # Entry 0 stands for those that the matrix lacks.
        numbers = with_entries(matrix, np.arange(1, matrix.nnz + 1, dtype=np.int32))
        places, sums = np.empty((len(local), size**2), np.int32), np.zeros(matrix.nnz + 1)
        for some in np.array_split(np.arange(len(local)), 8):  # In parts, to spare memory.
            if len(some):
                pairs = local[some].repeat(size, axis=1).ravel(), np.tile(local[some], size).ravel()
                places[some] = numbers[pairs].reshape(len(some), -1)
                sums += np.bincount(
                    places[some].ravel(), self._weights[some].repeat(size**2), len(sums)
                )
        tensors = (np.append(0, matrix.data) / np.where(sums > 0, sums, 1))[places]
        del places, matrix, numbers
        tensors *= self._weights[:, None]
        return numbering.of_elements(tensors.reshape(-1, size, size))

    @functools.cached_property
    def _weights(self) -> Floats:
        """The cells' volumes. A pair of cells takes only the entries that no cell holds."""
        volumes = self.meshes.cells.own_fine_volumes
        pairs = len(self.meshes.numbering.local) - len(volumes)
        return np.append(volumes, np.full(pairs, NO_MASS * self.meshes.cells.volumes.min()))

    @functools.cached_property
    def _uniform_mass(self) -> tuple[fem.Constant, fem.Form]:
        return self._weigh(fem.Constant(self.meshes.fine, 1.0))

    @functools.cached_property
    def _varying_mass(self) -> tuple[fem.Function, fem.Form]:
        meshes = self.meshes
        return self._weigh(meshes.create_function(meshes.fine, inner_element(meshes)))

    def _weigh[T: ufl.classes.Expr](self, factor: T) -> tuple[T, fem.Form]:
        integrals = [
            each.reconstruct(
                (ufl.avg(factor) if each.integral_type() == "interior_facet" else factor)
                * each.integrand()
            )
            for each in self.mass.integrals()
        ]
        return factor, fem.form(ufl.Form(integrals), jit_options=JIT_OPTIONS)
