"""Boundary conditions, turned into arrays on the skeleton."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.classes import Expr

from .._meshes.meshes import Meshes
from .._support.compat import LISTED
from .._support.parallel import shared_errors
from .._support.rounding import ROUNDING
from .._support.typing import Bools, Floats, Ints
from .._support.watch import Watch
from .._values.to_fine_mesh import Twins
from .._values.user_value import Field
from .forms import Scheme
from .parts import Part


class BoundaryData(NamedTuple):
    """Inhomogeneous data on the skeleton nodes of some coarse cells, shape (..., nodes).

    Attributes:
        values: The Dirichlet values, and zero at free nodes.
        loads: Each cell's share of the Neumann and Robin load.
    """

    values: Floats
    loads: Floats


class Boundary:
    """The conditions of one problem, those on interior facets included. All calls are collective.

    Attributes:
        parts: The conditions, in order. The data are the sum of theirs.
        fixed: Which skeleton nodes of the own cells have a Dirichlet value.
        operator_fields: The Robin coefficients.
    """

    def __init__(self, meshes: Meshes, parts: list[Part], scheme: Scheme) -> None:
        self._meshes, self._facets = meshes, meshes.facets()
        self._ds = ufl.ds(LISTED, domain=meshes.fine)
        # NumPy functions on facets take one degree, so that a Robin coefficient can cancel b·n.
        self._degree = meshes.template.degree + scheme.conservative
        # They are read inside each facet, by just over rounding, as they may jump at its rim.
        h = meshes.cells.sides.min() / meshes.cells.resolution
        self._inset = (
            0 if scheme.reads_vertices else 4 * ROUNDING * np.abs(meshes.cells.corners).max() / h
        )
        self.parts = parts
        self.operator_fields = [part.coefficient for part in self.parts if part.coefficient]

        self.fixed: Bools = self._zeros().astype(bool)
        self._held: dict[Part, tuple[Bools, Floats]] = {}
        for part in reversed(self.parts):
            if part.is_dirichlet:
                # A cell may touch a Dirichlet facet with a vertex alone, even from another rank.
                counts = self._facets.sum_at_nodes(part.facets, 1.0)
                held = (counts > 0) & ~self.fixed
                self._held[part] = held, counts[held]
                self.fixed |= held

    def evaluate(self) -> BoundaryData:
        """Return the current data on the own cells."""
        data = BoundaryData(self._zeros(), self._zeros())
        for part in self.parts:
            self._add(data, part, part.data)
        return data

    def evaluate_part(self, part: Part, field: Field) -> BoundaryData:
        """Return what a part adds to the data with ``field`` in place of its own; linear in it."""
        data = BoundaryData(self._zeros(), self._zeros())
        self._add(data, part, field)
        return data

    def watch_data(self) -> Watch:
        """Return a `Watch` for changes of the data, which reads only the cells along the facets."""
        meshes, facets = self._meshes, self._facets
        cells = {id(meshes.fine): facets.pairs[:, 0], id(meshes.coarse): facets.cells}
        return Watch([part.data for part in self.parts], cells)

    def robin_matrices(self) -> sparse.csr_array:
        """Return each own cell's Robin term on its skeleton nodes, flattened to a row."""
        return self._matrices([(p.coefficient, p.facets) for p in self.parts if p.coefficient])

    def outflow_matrices(self, velocity: Field) -> sparse.csr_array:
        """Do the same for (b·n)uv on the boundary, where u has no Dirichlet value."""
        return self._matrices([(velocity, self._open_facets())])

    def outflow(self, velocity: Field) -> Expr:
        """Return b·n as those matrices have it."""
        return next((value for _, value, _ in self._traces(velocity, self._open_facets())), 0)

    def facet_form(self, velocity: Field | None, u: Expr, v: Expr, twins: Twins) -> ufl.Form | int:
        """Return the Robin terms and any velocity's (b·n)uv as UFL; see `Field.following`."""
        terms = [(part.coefficient, part.facets) for part in self.parts if part.coefficient]
        terms += [(velocity, self._open_facets())] if velocity else []
        traces = [each for field, facets in terms for each in self._traces(field, facets, twins)]
        listed = [(i, pairs.astype(np.int32).ravel()) for i, (*_, pairs) in enumerate(traces)]
        ds = ufl.Measure("ds", self._meshes.fine, subdomain_data=listed)
        return sum(share * value * u * v * ds(i) for i, (share, value, _) in enumerate(traces))

    def _open_facets(self) -> Ints:
        is_open = self._facets.is_exterior.copy()
        for part in self._held:
            is_open[part.facets] = False
        return np.flatnonzero(is_open)

    def _add(self, data: BoundaryData, part: Part, field: Field) -> None:
        meshes, template = self._meshes, self._meshes.template
        if not self._any(np.ones(1) if field.uniform is None else field.uniform):
            return
        if part.is_dirichlet:
            cells, sides = self._facets.pairs[part.facets].T
            samples = field.sample(template.element_nodes, cells, only=template.facet_dofs[sides])
            held, counts = self._held[part]
            data.values[held] = self._facets.sum_at_nodes(part.facets, samples)[held] / counts
            return
        v = ufl.TestFunction(meshes.blocks.broken_space)
        for share, value, pairs in self._traces(field, part.facets):
            load = meshes.blocks.assemble(value * v * self._ds, pairs)[:, : meshes.cells.width]
            self._check_finite(field, load, np.ogrid[: load.shape[0], : load.shape[1]])
            data.loads[:] += share * load

    def _matrices(self, terms: list[tuple[Field, Ints]]) -> sparse.csr_array:
        meshes, template = self._meshes, self._meshes.template
        width = template.num_skeleton
        matrices = sparse.csr_array((len(meshes.children), width**2))
        if not terms:
            return matrices
        space = meshes.blocks.broken_space
        product = ufl.TrialFunction(space) * ufl.TestFunction(space)
        place = np.empty(len(meshes.children) * template.cells.size, np.int64)
        place[space.dofmap.list[meshes.children].ravel()] = np.arange(len(place))
        for field, facets in terms:
            for share, value, pairs in self._traces(field, facets):
                form = meshes.bind(value * product * self._ds, pairs)
                entries = fem.assemble_matrix(form).to_scipy().tocoo()
                cells, rows = np.divmod(place[entries.row], template.cells.size)
                rows = template.cells.ravel()[rows]
                columns = template.cells.ravel()[place[entries.col] % template.cells.size]
                self._check_finite(field, entries.data, (cells, rows))
                keep = (rows < width) & (columns < width) & (entries.data != 0)
                indices = (cells[keep], (rows * width + columns)[keep])
                matrices += sparse.csr_array((share * entries.data[keep], indices), matrices.shape)
        return matrices

    def _traces(
        self, field: Field, facets: Ints, twins: Twins | None = None
    ) -> Iterator[tuple[float, Expr, Ints]]:
        """Yield (weight, integrand, facets) for the boundary and the interior; b gives b·n."""
        meshes, template = self._meshes, self._meshes.template
        element = template.element("DG", self._degree, field.shape)
        hats = template.hats_at(element.basix_element.points)
        on_side = np.isclose(hats[:, template.facet_vertices].sum(axis=2), 1).T
        nodes = np.nonzero(on_side)[1].reshape(len(on_side), -1)
        points = element.basix_element.points[nodes]
        points += self._inset * (points.mean(axis=1, keepdims=True) - points)
        is_exterior = self._facets.is_exterior[facets]
        # Each side of an interior facet takes half.
        for share, chosen in (1.0, is_exterior), (0.5, ~is_exterior):
            if not self._any(chosen):
                continue
            pairs = self._facets.pairs[facets[chosen]]
            value = field.following(
                element, twins or {}, field.on_facets(element, pairs, nodes, points)
            )
            if share < 1 and ufl.algorithms.extract_type(value, ufl.FacetNormal):
                raise ValueError(
                    f"{field.name} holds a FacetNormal, but its condition is on interior facets, "
                    "which have no outward side"
                )
            value = ufl.dot(value, ufl.FacetNormal(meshes.fine)) if field.shape else value
            yield share, value, pairs

    def _check_finite(self, field: Field, values: Floats, places: Sequence[Ints]) -> None:
        """Refuse integrals that are not finite, given the own cell and the node of each."""
        coarse = self._meshes.cells
        with shared_errors(self._meshes.comm):
            if (bad := ~np.isfinite(values)).any():
                cell, node = (np.broadcast_to(each, bad.shape)[bad][0] for each in places)
                x = coarse.coordinates(coarse.own[[cell]])[0, node].tolist()
                raise ValueError(
                    f"{field.name} must be finite everywhere, got {values[bad][0]} near x = {x}"
                )

    def _any(self, values: Floats | Bools) -> bool:
        return self._meshes.comm.allreduce(bool(values.any()), MPI.LOR)

    def _zeros(self) -> Floats:
        return np.zeros((len(self._meshes.cells.own), self._meshes.cells.width))
