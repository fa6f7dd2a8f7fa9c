"""The discrete operator, coarse cell by coarse cell: all that the offline phase needs of it."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._support.arrays import digest_up_to_rounding, number_distinct
from .._support.typing import Bools, Floats, Ints
from .._support.watch import Watch
from .cell_scales import CellScales
from .flux_weights import FluxWeights
from .samples import Coefficients
from .singularity import ActionOnConstants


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


class Operator:
    """The left-hand side of a problem, frozen when it is made.

    Creating it is collective, and so is the first use of each cached property. Arrays that
    do not say "own" cover all coarse cells. The method sees all members but the coefficients, the
    template and the topology.

    Attributes:
        cells: The coarse cells.
        own_fixed: The own cells' skeleton nodes that have a Dirichlet value.
        own_robin: The sum of the `FacetTerms`.
        conservative: Whether the convection is div(bu).
        watch: Tells when a coefficient has changed since.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        facets: FacetTerms,
        watch: Watch,
        *,
        shares_classes: bool = True,
    ) -> None:
        self.meshes = meshes = coefficients.meshes
        self.comm, self.cells = meshes.comm, meshes.cells
        self.topology, self.template = meshes.topology, meshes.template
        self.coefficients, self.watch, self._facets = coefficients, watch, facets
        self.own_fixed, self.own_robin = facets.fixed, facets.robin
        self.conservative, self._shares_classes = coefficients.conservative, shares_classes
        self._constants = ActionOnConstants(meshes, coefficients, self.own_fixed)
        if facets.outflow is not None:
            self.own_robin = self._constants.drop_rounding(facets.robin + facets.outflow)

    @functools.cached_property
    def singularity(self) -> str:
        """Why the steady problem has no unique solution, or ""."""
        return self._constants.find_singularity(self.own_robin)

    def check_steady(self) -> None:
        """Refuse a steady problem with no unique solution."""
        if self.singularity:
            raise ValueError(
                f"boundary leaves the steady problem with no unique solution: {self.singularity}. "
                "Give a Dirichlet condition, a reaction, or a Robin coefficient that lets u out; "
                "or step in time, which needs none of these"
            )

    def outflows(self) -> Floats:
        """Return, as rows, 1ᵀA·1 and the size of its terms on each of the `floating_parts`."""
        return self._constants.outflows(self.own_robin)[:2, self.floating_parts]

    def with_reaction(self, added: Floats | float) -> "Operator":
        """Return this operator with more reaction: a number, or values at the quadrature points."""
        return Operator(self.coefficients.with_reaction(added), self._facets, self.watch)

    def without_congruence(self) -> "Operator":
        """Return this operator with each cell in a class of its own, as trained sources need."""
        return Operator(self.coefficients, self._facets, self.watch, shares_classes=False)

    @functools.cached_property
    def shift(self) -> float:
        """The reaction that a space adds to a singular operator, and 0 for any other.

        It is the rate at which flow and diffusion cross the domain.
        """
        if not self.singularity:
            return 0.0
        diameter = self.cells.diameter
        rate = np.median(
            self.coefficients.harmonic_diffusion / diameter**2
            + self.coefficients.mean_speed / diameter
        )
        return float(np.float32(rate))  # Rounded, so that it is the same on any partition.

    @property
    def invertible(self) -> "Operator":
        """The operator that a space is built for: this one, plus its `shift`."""
        return self.with_reaction(self.shift) if self.singularity else self

    @functools.cached_property
    def floating_parts(self) -> Ints:
        """The connected parts of the domain that have no Dirichlet node."""
        parts = self.topology.parts
        return np.setdiff1d(parts, parts[self.cells.gather(self.own_fixed.any(axis=1))])

    @functools.cached_property
    def classes(self) -> Ints:
        """A number for each cell, shared by translated copies with equal coefficients."""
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
    def fixed_patterns(self) -> tuple[Bools, Ints]:
        """The distinct rows of ``own_fixed`` over all ranks, and each cell's row among them."""
        packed = np.packbits(self.own_fixed, axis=1)
        first, own_numbers = number_distinct(packed)
        gathered = self.comm.allgather(packed[first])
        distinct, numbers = number_distinct(np.concatenate(gathered))
        offset = sum(map(len, gathered[: self.comm.rank]))
        rows = np.concatenate(gathered)[distinct]
        patterns = np.unpackbits(rows, axis=1, count=self.template.num_skeleton).astype(bool)
        return patterns, self.cells.gather(numbers[offset + own_numbers])

    @functools.cached_property
    def load_of_one(self) -> Floats | None:
        """A·1 on the skeleton, if it is zero but for the Robin terms; otherwise None."""
        if self._facets.outflow is not None and "velocity" in self.coefficients.sampled:
            is_on_facets = self._constants.rows_vanish(self._facets.outflow)
        else:
            is_on_facets = not self.coefficients.mean_reaction.any()
        return self._constants.facet_sums(self._facets.robin) if is_on_facets else None

    @functools.cached_property
    def scales(self) -> CellScales:
        """What model problems on each cell say of the operator, as a help to the method."""
        return CellScales(self.coefficients)

    @functools.cached_property
    def flux_weights(self) -> FluxWeights | None:
        """Likewise, the errors that fluxes cause. An equation need not know these."""
        return FluxWeights(self.scales, self.own_fixed, self.own_robin)


def scatter_robin(robin: sparse.csr_array, nodes: Ints, size: int) -> sparse.csr_array:
    """Add up some cells' Robin matrices, given the numbers of their skeleton nodes."""
    entries = robin.tocoo()
    rows, columns = np.divmod(entries.col, nodes.shape[1])
    places = (nodes[entries.row, rows], nodes[entries.row, columns])
    return sparse.csr_array((entries.data, places), shape=(size, size))
