"""Whether constants are in the kernel of A or Aᵀ, so that no steady solution is unique."""

import functools

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .._meshes.nested import NestedMeshes
from .._support.parallel import total
from .._support.rounding import HALF_PRECISION, ROUNDING
from .._support.typing import Bools, Floats
from .forms import bilinear_form
from .samples import Coefficients

# Terms that cancel only if integrated exactly leave up to half the precision. What is left is a
# true sink, however weak, if its sum is above this fraction of its magnitudes' sum.
CANCELLATION = 1e-2


class ActionOnConstants:
    """The sums of the operator's rows, A·1, and of its columns, 1ᵀA. All calls are collective."""

    def __init__(self, meshes: NestedMeshes, coefficients: Coefficients, fixed: Bools) -> None:
        self._meshes, self._coefficients, self._fixed = meshes, coefficients, fixed
        topology = meshes.topology
        self._h = topology.sides[topology.own] / meshes.template.resolution
        self._rounding = ROUNDING * (1 + np.abs(topology.corners).max() / self._h)

    def drop_rounding(self, matrices: sparse.csr_array) -> sparse.csr_array:
        """Remove the facet terms that rounding left of b·n, so that equal walls look equal."""
        limits = (self._rounding * self._sizes).repeat(np.diff(matrices.indptr))
        matrices.data[np.abs(matrices.data) <= limits] = 0
        matrices.eliminate_zeros()
        return matrices

    def facet_sums(self, matrices: sparse.csr_array) -> Floats:
        """Return the row sums of facet terms, which are symmetric, as skeleton blocks."""
        entries, sums = matrices.tocoo(), np.zeros(self._fixed.shape)
        np.add.at(sums, (entries.row, entries.col // sums.shape[1]), entries.data)
        return sums

    def rows_vanish(self, matrices: sparse.csr_array) -> bool:
        """Tell whether A·1 is rounding at all free nodes, if A has just these facet terms."""
        sums, sizes = self._sums(matrices, of_rows=True)
        sums[:, : self._fixed.shape[1]][self._fixed] = 0
        vanish = bool((np.abs(sums) <= self._rounding[:, None] * sizes).all())
        return self._meshes.comm.allreduce(vanish, MPI.LAND)

    def find_singularity(self, matrices: sparse.csr_array) -> str:
        """Say where A·1 or 1ᵀA vanishes on a part with no Dirichlet node, or return ""."""
        topology = self._meshes.topology
        parts, count = topology.parts, topology.parts.max() + 1

        by_part = self._by_part
        floating = by_part(self._fixed.any(axis=1)) == 0
        if not floating.any():
            return ""
        # Both vanish only if 1ᵀA·1 does, which takes no assembly.
        net, gross, magnitude = self.outflows(matrices)
        net = np.abs(net)
        floating &= net <= HALF_PRECISION * gross
        for of_rows in (True, False) if floating.any() else ():
            sums, sizes = self._sums(matrices, of_rows=of_rows)
            above_rounding, above_quadrature = (
                by_part((np.abs(sums) > level * sizes).any(axis=1)) > 0
                for level in (self._rounding[:, None], HALF_PRECISION)
            )
            noise = CANCELLATION * by_part(np.abs(sums).sum(axis=1)) + HALF_PRECISION * magnitude
            singular = floating & ~(above_rounding & (above_quadrature | (net > noise)))
            if singular.any():
                x = topology.midpoints[singular[parts]][0].tolist()
                where = f" on the part of the domain around x = {x}" if count > 1 else ""
                cause = "any constant can be added to u" if of_rows else "nothing leaves or decays"
                return cause + where
        return ""

    def outflows(self, matrices: sparse.csr_array) -> Floats:
        """Return, as rows, each part's 1ᵀA·1, the size of its terms, and ∫ |c|."""
        topology, nodes = self._meshes.topology, self._meshes.template.num_nodes
        reaction, magnitude = (
            self._coefficients.cell_means("reaction", each) * topology.volumes[topology.own]
            for each in (np.asarray, np.abs)
        )
        gross = self._sizes * nodes + abs(matrices).sum(axis=1)
        return np.array([*map(self._by_part, (reaction + matrices.sum(axis=1), gross, magnitude))])

    def _by_part(self, own_values: Floats | Bools) -> Floats:
        topology = self._meshes.topology
        sums = np.bincount(topology.parts[topology.own], own_values, topology.parts.max() + 1)
        return total(topology.comm, sums)

    @functools.cached_property
    def _sizes(self) -> Floats:
        """The size (|b| + |c|h) h^(d − 1) of the terms of A·1 at a node, in each own cell."""
        speed = self._coefficients.speeds[:, 0]
        reaction = self._coefficients.cell_means("reaction", np.abs)
        return (speed + reaction * self._h) * self._h ** (self._meshes.template.dim - 1)

    def _sums(self, matrices: sparse.csr_array, *, of_rows: bool) -> tuple[Floats, Floats]:
        """Return the blocks of A·1 or 1ᵀA, added up, and the size of their terms."""
        blocks, width = self._meshes.blocks, self._fixed.shape[1]
        one, v = fem.Constant(self._meshes.fine, 1.0), ufl.TestFunction(blocks.broken_space)
        arguments = (one, v) if of_rows else (v, one)
        shares = blocks.assemble(bilinear_form(self._coefficients.fine_terms, *arguments))
        shares[:, :width] += self.facet_sums(matrices)
        sizes = np.broadcast_to(self._sizes[:, None], shares.shape)
        return self._meshes.cells.add_up(shares), self._meshes.cells.add_up(sizes)
