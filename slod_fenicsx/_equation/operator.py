"""The discrete operator, coarse cell by coarse cell: all that the offline phase needs of it."""

import copy
import functools
from typing import Any

import numpy as np
from scipy import sparse

from .._meshes.nested import NestedMeshes
from .._support.arrays import digest_up_to_rounding, number_distinct
from .._support.parallel import concatenate, exchange, fetch
from .._support.typing import Bools, Floats, Ints
from .._support.watch import Watch
from .._values.user_value import Field
from .boundary_terms import Boundary
from .coercivity import is_coercive
from .forms import Scheme
from .samples import Coefficients, velocity_of
from .singularity import ActionOnConstants


class Operator:
    """The left-hand side of a problem, frozen when it is made.

    Creating it is collective, and so is the first use of each cached property. Arrays that
    do not say "own" cover all coarse cells.

    Attributes:
        own_fixed: The own cells' skeleton nodes that have a Dirichlet value.
        own_robin: The own cells' facet terms on the skeleton nodes, one matrix flattened to a row:
            the Robin terms, and the conservative form's (b·n)uv.
        conservative: Whether the convection is div(bu).
        singularity: Why the steady problem has no unique solution, or "".
        watch: Tells when a coefficient has changed since.
    """

    def __init__(
        self,
        meshes: NestedMeshes,
        fields: list[Field],
        boundary: Boundary,
        scheme: Scheme,
        flow: float = 1,
    ) -> None:
        self.meshes = meshes
        self.comm = meshes.comm
        self.topology = meshes.topology
        self.template = meshes.template
        self.watch = Watch([*fields, *boundary.operator_fields])
        self.coefficients = Coefficients(meshes, fields, scheme, flow)
        self.own_fixed = boundary.fixed
        self.conservative = scheme.conservative
        self._constants = ActionOnConstants(meshes, self.coefficients, self.own_fixed)
        self._boundary, self._velocity, self._flow = boundary, velocity_of(fields), flow
        self.own_robin = self._given_robin = boundary.robin_matrices()
        if self.conservative:
            self.own_robin = self._constants.drop_rounding(self._given_robin + self._outflow)
        self.singularity = self._constants.find_singularity(self.own_robin)

    def check_steady(self) -> None:
        """Refuse a steady problem with no unique solution. Not collective."""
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
        other = copy.copy(self)
        for name in "classes", "load_of_one", "is_coercive", "mean_reaction":
            vars(other).pop(name, None)
        other.coefficients = self.coefficients.with_reaction(added)
        other._constants = ActionOnConstants(self.meshes, other.coefficients, self.own_fixed)
        other.singularity = ""
        return other

    def without_congruence(self) -> "Operator":
        """Return this operator with each cell in a class of its own, as trained sources need."""
        other = copy.copy(self)
        vars(other)["classes"] = np.arange(self.topology.num_cells)
        return other

    @functools.cached_property
    def shift(self) -> float:
        """The reaction that a space adds to a singular operator, and 0 for any other.

        It is the rate at which flow and diffusion cross the domain.
        """
        if not self.singularity:
            return 0.0
        diameter = np.linalg.norm(np.ptp(self.topology.corners, axis=(0, 1)))
        rate = np.median(self.harmonic_diffusion / diameter**2 + self.mean_speed / diameter)
        return float(np.float32(rate))  # Rounded, so that it is the same on any partition.

    @property
    def invertible(self) -> "Operator":
        """The operator that a space is built for: this one, plus its `shift`."""
        return self.with_reaction(self.shift) if self.singularity else self

    @functools.cached_property
    def floating_parts(self) -> Ints:
        """The connected parts of the domain that have no Dirichlet node."""
        parts = self.topology.parts
        return np.setdiff1d(parts, parts[self.gather(self.own_fixed.any(axis=1))])

    def gather(self, own_values: Floats | Ints | Bools) -> np.ndarray:
        """Return a row for every cell, given the rows of the own cells."""
        rows = concatenate(self.comm, own_values)
        return rows[np.argsort(self.topology.by_dolfinx_index)]

    def fetch(self, cells: Ints, own_rows: Any) -> Any:
        """Return the rows of any ``cells``, given the rows of the own cells."""
        owner, position = self.topology.owner, self.topology.position
        return fetch(self.comm, cells, owner[cells], lambda asked: own_rows[position[asked]])

    def add_on_owners(self, cells: Ints, rows: Floats) -> Floats:
        """Add up the rows that the ranks have for any ``cells``, on the cells' owners."""
        topology = self.topology
        own = np.zeros((len(topology.own), rows.shape[1]))
        masks = [topology.owner[cells] == rank for rank in range(self.comm.size)]
        for sent, part in exchange(self.comm, [(cells[mask], rows[mask]) for mask in masks]):
            own[topology.position[sent]] += part
        return own

    @functools.cached_property
    def classes(self) -> Ints:
        """A number for each cell, shared by translated copies with equal coefficients."""
        own, samples = self.topology.own, self.coefficients.sampled.values()
        # Hash two fine cells of each coarse one first, and all of them only where those collide.
        data = [self.topology.shapes(own), *(values[:, :2] for values in samples)]
        digests = np.zeros((len(own), len(data) + 1), np.int64)
        for column, values in enumerate(data):
            digests[:, column] = [digest_up_to_rounding(each) for each in values]
        for cell in np.flatnonzero(np.diff(self.own_robin.indptr)):
            digests[cell, -1] = digest_up_to_rounding(self.own_robin[[cell]].toarray())
        rough = number_distinct(self.gather(digests))[1]
        for cell in np.flatnonzero(np.bincount(rough)[rough[own]] > 1):
            digests[cell, 1:-1] = [digest_up_to_rounding(values[cell]) for values in samples]
        return number_distinct(self.gather(digests))[1]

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
        return patterns, self.gather(numbers[offset + own_numbers])

    @functools.cached_property
    def load_of_one(self) -> Floats | None:
        """A·1 on the skeleton, if it is zero but for the Robin terms; otherwise None."""
        if self.conservative and "velocity" in self.coefficients.sampled:
            is_on_facets = self._constants.rows_vanish(self._outflow)
        else:
            is_on_facets = not self.mean_reaction.any()
        return self._constants.facet_sums(self._given_robin) if is_on_facets else None

    @functools.cached_property
    def is_coercive(self) -> bool:
        """Whether a(u, u) ≥ ½ ∫ κ|∇u|², so that a small residual means a small error."""
        facet_terms = self._constants.facet_sums(self.own_robin)
        return is_coercive(
            self.meshes, self.coefficients, self.own_fixed, facet_terms, self.harmonic_diffusion
        )

    @functools.cached_property
    def _outflow(self) -> sparse.csr_array:
        return self._flow * self._boundary.outflow_matrices(self._velocity)

    @functools.cached_property
    def harmonic_diffusion(self) -> Floats:
        """Each cell's harmonic mean of the diffusion, in the weakest direction."""
        weakest = self.coefficients.smallest_diffusion
        return 1 / self.gather(self.coefficients.cell_means("diffusion", lambda k: 1 / weakest(k)))

    @functools.cached_property
    def mean_speed(self) -> Floats:
        """Each cell's mean of |b|."""
        return self.gather(self.coefficients.speeds[:, 0])

    @functools.cached_property
    def mean_velocity(self) -> Floats:
        """Each cell's mean of b, shape (cells, dim)."""
        components = [
            self.coefficients.cell_means("velocity", functools.partial(np.take, indices=i, axis=-1))
            for i in range(self.template.dim)
        ]
        return self.gather(np.column_stack(components))

    @functools.cached_property
    def mean_reaction(self) -> Floats:
        """Each cell's mean of |c|."""
        return self.gather(self.coefficients.cell_means("reaction", np.abs))


def scatter_robin(robin: sparse.csr_array, nodes: Ints, size: int) -> sparse.csr_array:
    """Add up some cells' Robin matrices, given the numbers of their skeleton nodes."""
    entries = robin.tocoo()
    rows, columns = np.divmod(entries.col, nodes.shape[1])
    places = (nodes[entries.row, rows], nodes[entries.row, columns])
    return sparse.csr_array((entries.data, places), shape=(size, size))
