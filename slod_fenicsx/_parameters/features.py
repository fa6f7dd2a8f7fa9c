"""The values at single points in which the operator is linear, as functions of the parameters.

These *features* are κ, b, c and a Robin coefficient; and with SUPG τbbᵀ, τb/h, and τb/h times c and
κ. A *site* is a point with the features there. It is given, for any partition, by four numbers: its
group, its coarse cell, its fine cell within that, and its point in the fine cell.
"""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._equation.convection import SampledEquation
from .._equation.equation import Equation
from .._equation.forms import Terms, supg_parameter
from .._meshes.template import facet_areas
from .._support.arrays import batches
from .._support.compat import JIT_OPTIONS
from .._support.parallel import concatenate, shared_errors, total
from .._support.typing import Floats, Ints
from .._values.user_value import Field
from .parameters import Parameters

# The sites that are drawn at random, in the cells and on each Robin condition's facets.
RANDOM_SITES = 1500

# The kinds of features: κ, b or a Robin coefficient, c; and what SUPG adds to κ, c and a load.
DIFFUSION, VELOCITY, REACTION, STREAMLINE, UPWINDED, LOAD = range(6)


class _Group(NamedTuple):
    """Features that are evaluated together, each of one of those kinds; and their own sites."""

    expression: fem.Expression
    kinds: list[int]
    sites: Ints | None


class Features:
    """Evaluates features with no work on the rest of the fine mesh. All calls are collective.

    Attributes:
        kinds: Of each feature in each group, with −1 for none.
    """

    def __init__(self, equation: Equation, parameters: Parameters) -> None:
        assert isinstance(equation, SampledEquation)
        self._meshes, self._parameters = equation.meshes, parameters
        self._twins = {
            id(each): fem.Constant(self._meshes.fine, each.value.copy())
            for each in parameters.constants
        }
        self._groups = [self._in_cells(equation)]
        for part in equation.boundary.parts:
            if part.coefficient and any(
                id(each) in self._twins for each in part.coefficient.inputs
            ):
                self._groups.append(self._on_facets(part.coefficient, part.facets))
        self.kinds = np.full((len(self._groups), len(self._groups[0].kinds)), -1)
        for row, group in zip(self.kinds, self._groups, strict=True):
            row[: len(group.kinds)] = group.kinds

    def at(self, sites: Ints) -> Floats:
        """Return the features for the present parameters, shape (sites, features)."""
        topology, values = self._meshes.topology, np.zeros((len(sites), self.kinds.shape[1]))
        is_own = topology.owner[sites[:, 1]] == topology.comm.rank
        with shared_errors(topology.comm):
            for number, group in enumerate(self._groups):
                rows = np.flatnonzero(is_own & (sites[:, 0] == number))
                _, cells, children, points = sites[rows].T
                found = self._evaluate(
                    group, self._meshes.children[topology.position[cells], children]
                )
                values[rows, : len(group.kinds)] = found[np.arange(len(rows)), points]
        return total(topology.comm, values)

    def choose_sites(self) -> Ints:
        """Return random sites, and in each coarse cell the one that each parameter affects most."""
        topology, random = self._meshes.topology, np.random.default_rng(0)
        bounds = (
            1,
            topology.num_cells,
            len(topology.template.cells),
            len(self._groups[0].expression.X()),
        )
        chosen = [random.integers(bounds, size=(RANDOM_SITES, 4)), *self._most_affected()]
        for group in self._groups[1:]:
            assert group.sites is not None
            sites = np.unique(concatenate(topology.comm, group.sites), axis=0)
            chosen.append(random.permutation(sites)[:RANDOM_SITES])
        return np.unique(np.concatenate(chosen), axis=0)

    def find_scales(self, table: Floats, sites: Ints) -> Floats:
        """Return the size against which each feature's error counts, shape (sites, features).

        That is its least value in a table for many parameters, so that no large value elsewhere
        hides it. But a flow matters only beside κ/L, and a reaction beside |b|/L + κ/L².
        """
        kinds, in_cells = self.kinds[sites[:, 0]], sites[:, 0] == 0
        length = np.linalg.norm(np.ptp(self._meshes.topology.corners, axis=(0, 1)))

        def sizes(*wanted: int) -> Floats:
            return np.array([np.abs(each * np.isin(kinds, wanted)).max(axis=1) for each in table])

        def least(kind: int, floor: Floats) -> Floats:
            values, peaks = sizes(kind), np.zeros(len(self.kinds))
            np.maximum.at(peaks, sites[:, 0], values.max(axis=0))
            # However weak, it may be the only way out of the domain.
            peaks = np.where(peaks > 0, peaks, np.inf)[sites[:, 0]]
            return np.maximum(values.min(axis=0), np.minimum(floor, peaks))

        entries = table[:, in_cells][..., self.kinds[0] == DIFFUSION]
        tensors = entries.reshape(*entries.shape[:2], *2 * [round(entries.shape[2] ** 0.5)])
        weakest = np.abs(np.linalg.eigvalsh(tensors + tensors.swapaxes(2, 3))[..., 0]).min(axis=0)
        diffusion = np.full(len(sites), weakest.min() / 2)
        diffusion[in_cells] = weakest / 2
        rate = (sizes(VELOCITY).min(axis=0) + diffusion / length) / length
        by_kind = [diffusion, least(VELOCITY, diffusion / length), least(REACTION, rate)]
        by_kind += [sizes(DIFFUSION, STREAMLINE).min(axis=0)]
        by_kind += [np.maximum(sizes(REACTION).max(axis=0), rate), np.ones(len(sites))]
        scales = np.take_along_axis(np.transpose(by_kind), kinds, axis=1)
        return np.where(scales > 0, scales, 1)

    def _most_affected(self) -> list[Ints]:
        topology, parameters, group = self._meshes.topology, self._parameters, self._groups[0]
        children, count = self._meshes.children, parameters.box.shape[1]
        sites = np.zeros((count, len(children), 4), np.int64)
        sites[..., 1], points = topology.own, len(group.expression.X())
        for cells in batches(
            np.arange(len(children)), children.shape[1] * points * len(group.kinds)
        ):
            tables = []
            for unit in 0.4 + 0.3 * np.eye(count + 1, count):
                with parameters.at(parameters.from_unit(unit)):
                    tables.append(self._evaluate(group, children[cells].ravel()))
            for of_parameter, table in zip(sites, tables, strict=False):
                changes = np.abs(table - tables[-1]) @ np.ones(len(group.kinds))
                of_parameter[cells, 2:] = np.transpose(
                    np.divmod(changes.reshape(len(cells), -1).argmax(axis=1), points)
                )
        return [concatenate(topology.comm, each) for each in sites]

    def _evaluate(self, group: _Group, cells: Ints) -> Floats:
        for each in self._parameters.constants:
            self._twins[id(each)].value = each.value
        shape = (len(cells), len(group.expression.X()), len(group.kinds))
        return (
            group.expression.eval(self._meshes.fine, cells).reshape(shape)
            if len(cells)
            else np.empty(shape)
        )

    def _in_cells(self, equation: SampledEquation) -> _Group:
        fine, rule = self._meshes.fine, equation.rule
        elements = [rule.element(field.shape) for field in equation.cell_fields]
        kappa, b, c = (
            field.following(element, self._twins, field.expression(element))
            for field, element in zip(equation.cell_fields, elements, strict=True)
        )
        parts = [(DIFFUSION, kappa), (VELOCITY, b), (REACTION, c)]
        if equation.scheme.supg:
            degree = self._meshes.template.degree
            tau = supg_parameter(Terms(kappa, b, c, None, ufl.dx(fine), degree=degree))
            upwinding = tau * degree * ufl.JacobianInverse(fine) * b
            parts += [
                (STREAMLINE, tau * ufl.outer(b, b)),
                (LOAD, upwinding),
                (UPWINDED, c * upwinding),
            ]
            if degree > 1:
                parts.append(
                    (STREAMLINE, (ufl.tr(kappa) if kappa.ufl_shape else kappa) * upwinding)
                )
        return self._compile(parts, rule.points, None)

    def _on_facets(self, field: Field, facets: Ints) -> _Group:
        """Return a Robin coefficient at the midpoints of its facets, one for each fine cell."""
        meshes, template, all_facets = self._meshes, self._meshes.template, self._meshes.facets()
        facets = facets[np.unique(all_facets.pairs[facets, 0], return_index=True)[1]]
        (cells, sides), coarse = all_facets.pairs[facets].T, all_facets.cells[facets]
        slopes = template.slopes_at(template.midpoint)[0]
        vertices = template.points[: template.num_vertices]
        corners = meshes.coordinates(cells, vertices)[..., : template.dim]
        across = slopes[:, template.facet_vertices].sum(axis=2).T[sides, :, None]
        normals = np.linalg.solve(slopes @ corners, across)[..., 0]
        normal = meshes.create_function(meshes.fine, template.element("DG", 0, (template.dim,)))
        dofs = normal.function_space.dofmap.list[cells, 0]
        normal.x.array.reshape(-1, template.dim)[dofs] = normals / np.linalg.norm(
            normals, axis=1, keepdims=True
        )

        area = meshes.create_function(meshes.fine, template.element("DG", 0))
        area.x.array[dofs] = facet_areas(all_facets.corners(facets)[..., : template.dim])
        element, ends = template.element("DG", 1), template.facet_vertices
        frozen = field.on_facets(element, all_facets.pairs[facets], ends, vertices[ends])
        value = field.following(element, self._twins, frozen)
        value = ufl.replace(
            value, {ufl.FacetNormal(meshes.fine): normal, ufl.FacetArea(meshes.fine): area}
        )
        for each in ufl.algorithms.extract_type(value, ufl.classes.GeometricFacetQuantity):
            raise ValueError(
                f"parameters must not stand beside the {type(each).__name__} in {field.name}; "
                "write that with FacetArea, FacetNormal or CellDiameter"
            )
        children = np.argsort(meshes.children.ravel())[cells] % len(template.cells)
        sites = np.column_stack(
            [np.full(len(cells), len(self._groups)), meshes.topology.own[coarse], children, sides]
        )
        return self._compile(
            [(VELOCITY, value)], vertices[template.facet_vertices].mean(axis=1), sites
        )

    def _compile(self, parts: list[tuple[int, Expr]], points: Floats, sites: Ints | None) -> _Group:
        entries = [
            (kind, each[at] if at else each)
            for kind, each in parts
            for at in np.ndindex(each.ufl_shape)
        ]
        # FFCx needs something that belongs to the mesh in every expression.
        anchor = fem.Constant(self._meshes.fine, 0.0) * ufl.SpatialCoordinate(self._meshes.fine)[0]
        vector = ufl.as_vector([each + anchor for _, each in entries])
        expression = fem.Expression(vector, points, self._meshes.comm, jit_options=JIT_OPTIONS)
        return _Group(expression, [kind for kind, _ in entries], sites)
