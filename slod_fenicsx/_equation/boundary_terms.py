"""Boundary conditions, located on the fine mesh and turned into arrays on the skeleton."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .._meshes.nested import NestedMeshes
from .._support.checks import check_finite, describe
from .._support.compat import LISTED
from .._support.parallel import check_same, shared_errors
from .._support.typing import Bools, Floats, Ints
from .._values.user_value import Field
from .._values.watch import Watch
from .conditions import Condition, Dirichlet, Neumann, Robin


class BoundaryData(NamedTuple):
    """Inhomogeneous data on the skeleton nodes of some coarse cells, shape (..., nodes).

    Attributes:
        values: The Dirichlet values, and zero at free nodes.
        loads: Each cell's share of the Neumann and Robin load.
    """

    values: Floats
    loads: Floats


class _Part(NamedTuple):
    """One condition, and the indices of its facets among this rank's fine boundary facets."""

    condition: Condition
    facets: Ints
    data: Field
    coefficient: Field | None


class Boundary:
    """The conditions of one problem. Collective.

    Attributes:
        fixed: Which skeleton nodes of the own cells have a Dirichlet value.
        operator_fields: The Robin coefficients.
    """

    def __init__(self, meshes: NestedMeshes, conditions: Sequence[Condition] | None) -> None:
        self._meshes = meshes
        self._find_exterior_facets()
        with shared_errors(meshes.comm):
            conditions = _as_list(conditions)
        check_same(meshes.comm, boundary=[type(each).__name__ for each in conditions])
        self._parts = [self._locate(f"boundary[{i}]", each) for i, each in enumerate(conditions)]
        self._check_overlaps()
        self.operator_fields = [part.coefficient for part in self._parts if part.coefficient]

        touched = self._zeros()
        for part in self._of_kind(Dirichlet):
            touched[self._cells[part.facets, None], self._nodes[part.facets]] = 1
        # A cell may touch a Dirichlet facet with a vertex alone, even from another rank.
        self.fixed: Bools = meshes.blocks.add_up(touched) > 0

    def evaluate(self) -> BoundaryData:
        """Return the current data on the own cells."""
        meshes, template = self._meshes, self._meshes.template
        values, loads = self._zeros(), self._zeros()
        for part in self._parts:
            if self._is_zero(part.data):
                if isinstance(part.condition, Dirichlet) and self._any(values):
                    values[self._nodal_average(part)[1]] = 0
            elif isinstance(part.condition, Dirichlet):
                average, covered = self._nodal_average(part)
                values[covered] = average[covered]
            else:
                v = ufl.TestFunction(meshes.blocks.broken_space)
                form = self._on_facets(part, part.data) * v * ufl.ds(LISTED, domain=meshes.fine)
                load = meshes.blocks.assemble(form, self._pairs[part.facets])
                with shared_errors(meshes.comm):
                    check_finite(part.data.name, load)
                loads += load[:, : template.num_skeleton]
        return BoundaryData(values, loads)

    def watch_data(self) -> Watch:
        """Return a watch on the data that looks at the cells along the boundary alone."""
        cells = {id(self._meshes.fine): self._pairs[:, 0], id(self._meshes.coarse): self._cells}
        return Watch([part.data for part in self._parts], cells)

    def robin_matrices(self, velocity: Field | None) -> sparse.csr_array:
        """Return each own cell's facet terms on its skeleton nodes, flattened to a row."""
        meshes, template = self._meshes, self._meshes.template
        width = template.num_skeleton
        matrices = sparse.csr_array((len(meshes.children), width**2))
        terms = [
            (part.coefficient.name, self._on_facets(part, part.coefficient), part.facets)
            for part in self._parts
            if part.coefficient
        ]
        if velocity is not None:
            b = velocity.expression(template.element("DG", 2, velocity.shape), self._pairs[:, 0])
            outflow = ufl.dot(b, ufl.FacetNormal(meshes.fine))
            terms.append((velocity.name, outflow, np.arange(len(self._pairs))))
        for name, factor, facets in terms:
            space = meshes.blocks.broken_space
            u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
            form = factor * u * v * ufl.ds(LISTED, domain=meshes.fine)
            entries = fem.assemble_matrix(meshes.bind(form, self._pairs[facets]))
            entries = entries.to_scipy().tocoo()
            with shared_errors(meshes.comm):
                check_finite(name, entries.data)
            place = np.empty(meshes.children.size * template.num_vertices, np.int64)
            place[space.dofmap.list[meshes.children].ravel()] = np.arange(len(place))
            cells, rows = np.divmod(place[entries.row], template.cells.size)
            rows = template.cells.ravel()[rows]
            columns = template.cells.ravel()[place[entries.col] % template.cells.size]
            keep = (rows < width) & (columns < width) & (entries.data != 0)
            indices = (cells[keep], (rows * width + columns)[keep])
            matrices += sparse.csr_array((entries.data[keep], indices), shape=matrices.shape)
        return matrices

    def _find_exterior_facets(self) -> None:
        """List the fine boundary facets of this rank, without DOLFINx building all facets."""
        topology, template = self._meshes.topology, self._meshes.template
        entities = topology.facets[topology.own]
        cells, facets = np.nonzero(topology.valence[entities] == 1)
        count = template.facet_cells.shape[1]
        children = self._meshes.children[cells[:, None], template.facet_cells[facets]]
        self._cells = cells.repeat(count)
        self._entities = entities[cells, facets].repeat(count)
        self._pairs = np.column_stack([children.ravel(), template.facet_sides[facets].ravel()])
        self._nodes = template.facet_nodes[facets].reshape(-1, template.facet_nodes.shape[2])

    def _locate(self, name: str, condition: Condition) -> _Part:
        meshes, where = self._meshes, condition.where
        with shared_errors(meshes.comm):
            matches = (
                self._by_function(name, where) if callable(where) else self._by_tag(name, where)
            )
        if not self._any(matches):
            raise ValueError(f"{name}.where matches no facet of the boundary: {describe(where)}")
        if isinstance(condition, Neumann):
            data = Field(f"{name}.flux", condition.flux, meshes)
        else:
            data = Field(f"{name}.value", condition.value, meshes)
        coefficient = None
        if isinstance(condition, Robin):
            coefficient = Field(f"{name}.coefficient", condition.coefficient, meshes)
        return _Part(condition, np.flatnonzero(matches), data, coefficient)

    def _corners(self) -> Floats:
        """Return the vertices of the boundary facets, shape (facets, vertices, 3)."""
        geometry, template = self._meshes.fine.geometry, self._meshes.template
        cells, sides = self._pairs.T
        return geometry.x[geometry.dofmaps[0][cells[:, None], template.facet_vertices[sides]]]

    def _by_function(self, name: str, where: Any) -> Bools:
        x = np.ascontiguousarray(self._corners().reshape(-1, 3).T)
        try:
            marked = np.asarray(where(x))
        except Exception as error:
            raise ValueError(
                f"{name}.where must take points x of shape (3, n), but raised {error!r}"
            ) from error
        if marked.dtype.kind not in "biu" or marked.shape not in ((), (x.shape[1],)):
            raise ValueError(
                f"{name}.where must return one boolean a point, got {marked.dtype} "
                f"of shape {marked.shape} for {x.shape[1]} points"
            )
        return np.broadcast_to(marked, x.shape[1]).reshape(self._nodes.shape).all(axis=1)

    def _by_tag(self, name: str, where: Any) -> Bools:
        tags = list(where) if isinstance(where, tuple | list | set | np.ndarray) else [where]
        if not all(isinstance(tag, numbers.Integral) and not isinstance(tag, bool) for tag in tags):
            raise TypeError(
                f"{name}.where must be a facet tag or a function of x, got {describe(where)}"
            )
        if self._meshes.tags.coarse_facets is None:
            raise ValueError(f"{name}.where is tag {where}, but create_mesh_pair got no facet_tags")
        entities, values = self._meshes.tags.coarse_facets
        for tag in tags:
            if tag not in values:
                raise ValueError(
                    f"{name}.where has the unknown tag {tag}; "
                    f"the facet tags present are {np.unique(values).tolist()}"
                )
        return np.isin(self._entities, entities[np.isin(values, tags)])

    def _check_overlaps(self) -> None:
        taken_by = np.full(len(self._cells), -1)
        with shared_errors(self._meshes.comm):
            for number, part in enumerate(self._parts):
                if len(shared := part.facets[taken_by[part.facets] >= 0]):
                    x = self._corners()[shared[0], :, : self._meshes.template.dim].mean(axis=0)
                    raise ValueError(
                        f"boundary[{taken_by[shared[0]]}] and boundary[{number}] overlap "
                        f"on the facet at x = {x.tolist()}; a facet takes one condition"
                    )
                taken_by[part.facets] = number

    def _nodal_average(self, part: _Part) -> tuple[Floats, Bools]:
        """Return a Dirichlet value at the skeleton nodes, and the nodes that it covers."""
        template = self._meshes.template
        cells, sides = self._pairs[part.facets].T
        needed = template.facet_vertices[sides]
        samples = part.data.sample(template.points[: template.num_vertices], cells, only=needed)
        sums, counts = self._zeros(), self._zeros()
        nodes = (self._cells[part.facets, None], self._nodes[part.facets])
        np.add.at(sums, nodes, samples)
        np.add.at(counts, nodes, 1)
        sums, counts = map(self._meshes.blocks.add_up, (sums, counts))
        return sums / np.maximum(counts, 1), counts > 0

    def _on_facets(self, part: _Part, field: Field) -> ufl.classes.Expr:
        return field.expression(self._meshes.template.element("DG", 1), self._pairs[part.facets, 0])

    def _is_zero(self, field: Field) -> bool:
        return not self._any(np.ones(1) if field.uniform is None else field.uniform)

    def _any(self, values: Floats | Bools) -> bool:
        return self._meshes.comm.allreduce(bool(values.any()), MPI.LOR)

    def _of_kind(self, kind: type) -> list[_Part]:
        return [part for part in self._parts if isinstance(part.condition, kind)]

    def _zeros(self) -> Floats:
        return np.zeros((len(self._meshes.children), self._meshes.template.num_skeleton))


def _as_list(conditions: Any) -> list[Condition]:
    if conditions is None:
        return [Dirichlet(lambda x: True, 0.0)]
    listed = [conditions] if isinstance(conditions, Condition) else conditions
    if not isinstance(listed, list | tuple) or not all(isinstance(c, Condition) for c in listed):
        raise TypeError(
            "boundary must be None or a list of Dirichlet, Neumann and Robin conditions, "
            f"got {describe(conditions)}"
        )
    return list(listed)
