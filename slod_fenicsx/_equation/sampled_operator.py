"""The operator on nested meshes, from coefficients that are frozen at the quadrature points."""

import functools
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx.fem import petsc
from scipy import sparse

from .._meshes.meshes import Polynomials
from .._meshes.nested import NestedMeshes
from .._meshes.polynomials import NestedPolynomials
from .._support.arrays import digest_up_to_rounding, number_distinct
from .._support.typing import Bools, Floats, Ints
from .._support.watch import Watch
from .._values.user_value import Field
from .cell_matrices import CellMatrices
from .cell_scales import CellScales
from .elements import KernelElements
from .flux_weights import FluxWeights
from .forms import Terms, bilinear_form, load_form
from .operator import Operator
from .samples import Coefficients
from .singularity import ActionOnConstants
from .smooth import integrate_smooth


class FacetTerms(NamedTuple):
    """What the conditions do to the own cells' skeletons. Matrices are flattened to a row a cell.

    Attributes:
        fixed: The nodes that have a Dirichlet value.
        robin: The Robin terms.
        outflow: The conservative form's (b·n)uv, or None.
    """

    fixed: Bools
    robin: sparse.csr_array
    outflow: sparse.csr_array | None


class SampledOperator(Operator):
    """`Operator` describes the members.

    Attributes:
        conservative: Whether the convection is div(bu).
    """

    def __init__(
        self,
        meshes: NestedMeshes,
        coefficients: Coefficients,
        facets: FacetTerms,
        watch: Watch,
        *,
        shares_classes: bool = True,
    ) -> None:
        super().__init__(meshes, facets.fixed, watch)
        self.nested, self.topology, self.template = meshes, meshes.topology, meshes.template
        self.coefficients, self._facets, self.own_robin = coefficients, facets, facets.robin
        self.rule, self.sample_points = coefficients.rule, coefficients.points
        self.conservative, self._shares_classes = coefficients.conservative, shares_classes
        self._constants = ActionOnConstants(meshes, coefficients, self.own_fixed)
        if facets.outflow is not None:
            self.own_robin = self._constants.drop_rounding(facets.robin + facets.outflow)

    def elements(self, polynomials: Polynomials) -> KernelElements:
        """See `Operator.elements`."""
        assert isinstance(polynomials, NestedPolynomials)
        return KernelElements(self.nested, self.coefficients, polynomials)

    def stiffness(self, cells: Ints | None = None) -> CellMatrices:
        """See `Operator.stiffness`."""
        cells = np.arange(len(self.cells.own)) if cells is None else cells
        return self._kernels.stiffness(cells, self.classes[self.cells.own[cells]], self.own_robin)

    def mass(self, weight: Floats | None = None) -> CellMatrices:
        """See `Operator.mass`."""
        return self._kernels.mass(self.classes[self.cells.own], weight)

    @functools.cached_property
    def _kernels(self) -> KernelElements:
        return KernelElements(self.nested, self.coefficients)

    def fine_matrix(self) -> PETSc.Mat:
        """See `Operator.fine_matrix`."""
        blocks = self.nested.blocks
        u, v = ufl.TrialFunction(blocks.space), ufl.TestFunction(blocks.space)
        form = self.meshes.bind(bilinear_form(self.coefficients.fine_terms, u, v))
        matrix, dofs = petsc.assemble_matrix(form), blocks.dofs[:, : self.cells.width]
        extra = scatter_robin(self.own_robin, dofs, len(blocks.entry_of_dof))
        csr = (extra.indptr.astype(PETSc.IntType), extra.indices.astype(PETSc.IntType), extra.data)
        matrix.setValuesLocalCSR(*csr, addv=True)
        matrix.assemble()
        return matrix

    def load_of(self, fields: list[Field], terms: Terms | None = None) -> Floats:
        """See `Operator.load_of`. Other ``terms`` may take the place of its own."""
        f, dx = self.integrand(fields)
        if terms is None and self.coefficients.stabilized:
            terms = self.coefficients.fine_terms
        if terms is None or terms.tau is None:
            load = integrate_smooth(f, self.topology, dx.metadata()["quadrature_degree"])
            if load is not None:
                return load
        blocks = self.meshes.blocks
        return blocks.assemble(load_form(terms, f, ufl.TestFunction(blocks.broken_space), dx))

    def by_cell(self, samples: Floats) -> Floats:
        """See `Operator.by_cell`."""
        return samples

    def cell_means(self, weight: Floats) -> Floats:
        """See `Operator.cell_means`."""
        return weight.mean(axis=1) @ self.coefficients.weights

    @functools.cached_property
    def singularity(self) -> str:
        """See `Operator.singularity`."""
        return self._constants.find_singularity(self.own_robin)

    def outflows(self) -> Floats:
        """See `Operator.outflows`."""
        return self._constants.outflows(self.own_robin)[:2, self.floating_parts]

    def with_reaction(self, added: Floats | float) -> "SampledOperator":
        """See `Operator.with_reaction`."""
        coefficients = self.coefficients.with_reaction(added)
        return SampledOperator(self.nested, coefficients, self._facets, self.watch)

    def without_congruence(self) -> "SampledOperator":
        """See `Operator.without_congruence`."""
        parts = self.nested, self.coefficients, self._facets, self.watch
        return SampledOperator(*parts, shares_classes=False)

    @functools.cached_property
    def classes(self) -> Ints:
        """See `Operator.classes`."""
        if not self._shares_classes:
            return np.arange(self.cells.num_cells)
        own, samples = self.topology.own, self.coefficients.sampled.values()
        # Hash two fine cells of each coarse one first, and all of them only where those collide.
        data = [self.topology.shapes(own), *(values[:, :2] for values in samples)]
        digests = np.zeros((len(own), len(data) + 1), np.int64)
        for column, values in enumerate(data):
            digests[:, column] = [digest_up_to_rounding(each) for each in values]
        for cell in np.flatnonzero(np.diff(self.own_robin.indptr)):
            digests[cell, -1] = digest_up_to_rounding(self.own_robin[[cell]].toarray())
        rough = number_distinct(self.cells.gather(digests))[1]
        for cell in np.flatnonzero(np.bincount(rough)[rough[own]] > 1):
            digests[cell, 1:-1] = [digest_up_to_rounding(values[cell]) for values in samples]
        return number_distinct(self.cells.gather(digests))[1]

    @functools.cached_property
    def load_of_one(self) -> Floats | None:
        """See `Operator.load_of_one`."""
        if self._facets.outflow is not None and "velocity" in self.coefficients.sampled:
            is_on_facets = self._constants.rows_vanish(self._facets.outflow)
        else:
            is_on_facets = not self.coefficients.mean_reaction.any()
        return self._constants.facet_sums(self._facets.robin) if is_on_facets else None

    @functools.cached_property
    def scales(self) -> CellScales:
        """See `Operator.scales`."""
        return CellScales(self.nested, self.coefficients)

    @functools.cached_property
    def flux_weights(self) -> FluxWeights | None:
        """See `Operator.flux_weights`."""
        return FluxWeights(self.scales, self.own_fixed, self.own_robin)


def scatter_robin(robin: sparse.csr_array, nodes: Ints, size: int) -> sparse.csr_array:
    """Add up some cells' Robin matrices, given the numbers of their skeleton nodes."""
    entries = robin.tocoo()
    rows, columns = np.divmod(entries.col, nodes.shape[1])
    places = (nodes[entries.row, rows], nodes[entries.row, columns])
    return sparse.csr_array((entries.data, places), shape=(size, size))
