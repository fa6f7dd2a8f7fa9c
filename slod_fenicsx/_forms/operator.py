"""The operator on clusters, from its assembled matrix."""

import functools
import itertools
import weakref
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx.fem import petsc
from scipy import sparse

from .._clusters.polynomials import ClusterPolynomials
from .._equation.cell_matrices import CellMatrices
from .._equation.forms import load_form
from .._equation.operator import Operator
from .._equation.samples import inner_element
from .._meshes.meshes import Polynomials
from .._support.parallel import total
from .._support.rounding import ROUNDING
from .._support.typing import Bools, Floats, Ints
from .._support.watch import Watch
from .._values.user_value import Field
from .assembly import Forms
from .scales import WaveScales


class _Elements(NamedTuple):
    """`Elements` describes the methods."""

    tensors: Floats
    loads: Floats
    masses: Floats

    def matrices(self, cells: Ints) -> Floats:
        return self.tensors[cells]

    def integrals(self, cells: Ints) -> tuple[Floats, Floats]:
        return self.loads[cells], self.masses[cells]


class FormOperator(Operator):
    """Some `Forms` at given values of their Constants, plus M with the weight ``added``.

    `Operator` describes the members.
    """

    def __init__(
        self,
        forms: Forms,
        values: list[Floats],
        dirichlet: Bools,
        watch: Watch,
        added: Floats | float = 0.0,
    ) -> None:
        super().__init__(forms.meshes, dirichlet, watch)
        self.forms, self._values, self._added = forms, values, added
        self._numbering, self.rule = forms.meshes.numbering, forms.rule
        self.own_robin = sparse.csr_array((len(dirichlet), self.cells.width**2))
        self.sample_points = inner_element(self.meshes).basix_element.points

    @functools.cached_property
    def tensors(self) -> Floats:
        """The element matrices."""
        with self.forms.at(self._values):
            tensors = self.forms.tensors("a", self.forms.compiled)
        return tensors + self._mass_tensors(self._added) if self._has_added else tensors

    def elements(self, polynomials: Polynomials) -> _Elements:
        """See `Operator.elements`."""
        assert isinstance(polynomials, ClusterPolynomials)
        if self.forms.terms is None:
            return _Elements(self.tensors, polynomials.loads, polynomials.masses)
        with self.forms.at(self._values):
            loads = polynomials.integrate(functools.partial(load_form, self.forms.terms))
        return _Elements(self.tensors, loads, polynomials.masses)

    def stiffness(self, cells: Ints | None = None) -> CellMatrices:
        """See `Operator.stiffness`."""
        return self._sum(self.tensors, np.arange(len(self.tensors)) if cells is None else cells)

    def mass(self, weight: Floats | None = None) -> CellMatrices:
        """See `Operator.mass`."""
        tensors = self._mass_tensors(1.0 if weight is None else weight)
        return self._sum(tensors, np.arange(len(tensors)))

    def fine_matrix(self) -> PETSc.Mat:
        """See `Operator.fine_matrix`."""
        with self.forms.at(self._values):
            matrix = petsc.assemble_matrix(self.forms.compiled)
            matrix.assemble()
            if self._has_added:
                mass = petsc.assemble_matrix(self.forms.weighted_mass(self._added))
                mass.assemble()
                matrix.axpy(1, mass)
                mass.destroy()
        return matrix

    def load_of(self, fields: list[Field]) -> Floats:
        """See `Operator.load_of`."""
        (f, dx), blocks = self.integrand(fields), self.meshes.blocks
        with self.forms.at(self._values):
            return blocks.assemble(
                load_form(self.forms.terms, f, ufl.TestFunction(blocks.broken_space), dx)
            )

    def by_cell(self, samples: Floats) -> Floats:
        """See `Operator.by_cell`."""
        return self._numbering.of_cells(samples[:, 0])

    def cell_means(self, weight: Floats) -> Floats:
        """See `Operator.cell_means`."""
        return weight.mean(axis=2).sum(axis=1) / self.forms.meshes.partition.sizes[self.cells.own]

    def with_reaction(self, added: Floats | float) -> "FormOperator":
        """See `Operator.with_reaction`."""
        if np.ndim(added) == 0 and added == 0:
            return self
        more = self._added + added
        return FormOperator(self.forms, self._values, self.own_dirichlet, self.watch, more)

    def without_congruence(self) -> "FormOperator":
        """See `Operator.without_congruence`."""
        return self

    def outflows(self) -> Floats:
        """See `Operator.outflows`."""
        sums = self.cells.add_up(self._numbering.sum_to_nodes(self.tensors.sum(axis=3)))
        sums[:, : self.cells.width] *= self.cells.fractions
        return np.array([self._by_part(each) for each in (sums, np.abs(sums))])[
            :, self.floating_parts
        ]

    @functools.cached_property
    def singularity(self) -> str:
        """See `Operator.singularity`. It looks for constants, in all components and in each."""
        coarse = self.forms.meshes.cells
        (count, parts), is_fixed = coarse.node_parts, np.zeros(coarse.masses.shape, bool)
        is_fixed[:, : coarse.width] = self.own_dirichlet

        def parts_with(nodes: Bools) -> Bools:
            return total(self.comm, np.bincount(parts[nodes], minlength=count)) > 0

        constants = {"u": coarse.is_real}
        for number in range(coarse.components if coarse.components > 1 else 0):
            constants[f"component {number} of u"] = coarse.ones[..., number] > 0
        for transposed, (name, nodes) in itertools.product((False, True), constants.items()):
            if (singular := parts_with(nodes) & ~parts_with(nodes & is_fixed)).any():
                products = self._beyond_rounding(nodes.astype(float), transposed)
                singular &= ~parts_with((products != 0) & ~is_fixed)
            if singular.any():
                x = coarse.coordinates(coarse.own)[parts == singular.argmax()]
                x = total(self.comm, x.sum(axis=0)) / total(self.comm, len(x))
                where = f" on the part of the domain around x = {x.round(6).tolist()}"
                causes = f"any constant can be added to {name}", "nothing leaves or decays"
                return causes[transposed] + where * int(parts_with(coarse.is_real).sum() > 1)
        return ""

    @functools.cached_property
    def classes(self) -> Ints:
        """See `Operator.classes`."""
        return np.arange(self.cells.num_cells)

    @functools.cached_property
    def load_of_one(self) -> Floats | None:
        """See `Operator.load_of_one`."""
        if self.cells.components > 1:
            return None
        sums = self._beyond_rounding(self.cells.is_real.astype(float), False)
        if total(self.comm, sums[:, self.cells.width :].any()):
            return None
        return self.cells.fractions * sums[:, : self.cells.width]

    @functools.cached_property
    def scales(self) -> WaveScales:
        """See `Operator.scales`."""
        norms = np.array([np.abs(each).sum() for each in self.tensors])
        return WaveScales(weakref.proxy(self), norms)

    def apply(self, blocks: Floats, *, transposed: bool = False) -> tuple[Floats, Floats]:
        """Return the sums of Au or Aᵀu, and the same for the magnitudes of their terms."""
        products = np.empty((2, *self.tensors.shape[:3]))
        for cell, tensors in enumerate(self.tensors.swapaxes(2, 3) if transposed else self.tensors):
            terms = tensors * blocks[cell, self._numbering.nodes[cell]][:, None]
            products[:, cell] = np.einsum("eij->ei", terms), np.einsum("eij->ei", np.abs(terms))
        sums, sizes = (self.cells.add_up(self._numbering.sum_to_nodes(each)) for each in products)
        return sums, sizes

    @property
    def _has_added(self) -> bool:
        return np.ndim(self._added) > 0 or self._added != 0

    def _beyond_rounding(self, blocks: Floats, transposed: bool) -> Floats:
        """Return Au or Aᵀu, with zero where its terms cancel but for rounding."""
        coarse, (sums, sizes) = self.cells, self.apply(blocks, transposed=transposed)
        # Far from the origin, a cell's Jacobian has fewer digits.
        blur = np.abs(coarse.corners).max() * coarse.resolution / coarse.sides[coarse.own, None]
        return np.where(np.abs(sums) > ROUNDING * (1 + blur) * sizes, sums, 0)

    def _by_part(self, blocks: Floats) -> Floats:
        parts = self.cells.parts
        return total(
            self.comm, np.bincount(parts[self.cells.own], blocks.sum(axis=1), parts.max() + 1)
        )

    def _mass_tensors(self, weight: Floats | float) -> Floats:
        with self.forms.at(self._values):
            return self.forms.tensors("mass", self.forms.weighted_mass(weight))

    def _sum(self, tensors: Floats, cells: Ints) -> CellMatrices:
        matrices, size = [], self.cells.num_nodes
        for cell in cells.tolist():
            nodes = self.cells.fine_cells(cell)
            places = (
                nodes.repeat(nodes.shape[1], axis=1).ravel(),
                np.tile(nodes, nodes.shape[1]).ravel(),
            )
            matrix = sparse.csr_array((tensors[cell, : len(nodes)].ravel(), places), (size, size))
            matrices.append(matrix.copy())  # The copy drops the room that the duplicates took.
        return CellMatrices(matrices, np.arange(len(cells)), size)
