"""The discrete operator, coarse cell by coarse cell: all that the offline phase needs of it."""

import functools
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from .._meshes.nested import NestedMeshes
from .._support.arrays import digest_up_to_rounding, number_distinct
from .._support.parallel import concatenate, fetch
from .._support.typing import Bools, Floats, Ints
from .._values.user_value import Field
from .._values.watch import Watch
from .boundary_terms import Boundary
from .constants import ActionOnConstants
from .forms import Scheme
from .samples import Coefficients, velocity_of

# A flow whose normal part is under this fraction of the cell's mean speed runs along the boundary.
LEAST_INFLOW = 0.1

# Below about this |b·n|h/κ, diffusion still ties an inflow with no condition to the rest.
OPEN_INFLOW_PECLET = 20


class Operator:
    """The left-hand side of a problem, frozen when it is made.

    Creating it is collective, and so is the first use of each cached property. Arrays that
    do not say "own" cover all coarse cells.

    Attributes:
        own_fixed: The own cells' skeleton nodes that have a Dirichlet value.
        own_robin: The own cells' facet terms on the skeleton nodes, one matrix flattened to a row:
            the Robin terms, and the conservative form's (b·n)uv.
        conservative: Whether the convection is div(bu).
        watch: Tells when a coefficient has changed since.
    """

    def __init__(
        self, meshes: NestedMeshes, fields: list[Field], boundary: Boundary, scheme: Scheme
    ) -> None:
        self.meshes = meshes
        self.comm = meshes.comm
        self.topology = meshes.topology
        self.template = meshes.template
        self.watch = Watch([*fields, *boundary.operator_fields])
        self.coefficients = Coefficients(meshes, fields, scheme)
        self.own_fixed = boundary.fixed
        self.conservative = scheme.conservative
        self._constants = ActionOnConstants(meshes, self.coefficients, self.own_fixed)
        self._boundary, self._velocity = boundary, velocity_of(fields)
        self.own_robin = self._given_robin = boundary.robin_matrices()
        if self.conservative:
            self.own_robin = self._constants.drop_rounding(self._given_robin + self._outflow)
        self._constants.check_uniqueness(self.own_robin)

    def gather(self, own_values: Floats | Ints | Bools) -> np.ndarray:
        """Return a row for every cell, given the rows of the own cells."""
        rows = concatenate(self.comm, own_values)
        return rows[np.argsort(self.topology.by_dolfinx_index)]

    def fetch(self, cells: Ints, own_rows: Any) -> Any:
        """Return the rows of any ``cells``, given the rows of the own cells."""
        owner, position = self.topology.owner, self.topology.position
        return fetch(self.comm, cells, owner[cells], lambda asked: own_rows[position[asked]])

    @functools.cached_property
    def classes(self) -> Ints:
        """A number for each cell, shared by translated copies with equal coefficients."""
        own, samples = self.topology.own, self.coefficients.sampled.values()
        # Two fine cells tell most coarse ones apart; only the others need a closer look.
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
        """The skeleton blocks of A·1 at the free nodes, if Robin facets alone carry it, or None."""
        if self.conservative and "velocity" in self.coefficients.sampled:
            is_on_facets = self._constants.rows_vanish(self._outflow)
        else:
            is_on_facets = not self.mean_reaction.any()
        return self._constants.facet_sums(self._given_robin) if is_on_facets else None

    @functools.cached_property
    def has_open_inflow(self) -> bool:
        """Whether flow enters, with little diffusion, where no condition says what it carries."""
        own, template = self.topology.own, self.template
        entering = -(self._given_robin + self._outflow)[:, :: template.num_skeleton + 1].toarray()
        h = self.topology.sides[own] / template.divisions
        unresolved = OPEN_INFLOW_PECLET * self.harmonic_diffusion[own] / h
        least = np.maximum(unresolved, LEAST_INFLOW * self.mean_speed[own])
        is_open = entering > (least * h ** (template.dim - 1))[:, None]
        return self.comm.allreduce(bool((is_open & ~self.own_fixed).any()), MPI.LOR)

    @functools.cached_property
    def _outflow(self) -> sparse.csr_array:
        return self._boundary.outflow_matrices(self._velocity)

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
