"""Sources, and their loads on the fine mesh."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from .._equation.boundary_terms import BoundaryData
from .._equation.forms import Terms, streamline_term
from .._equation.operator import Operator
from .._meshes.nested import NestedMeshes
from .._meshes.polynomials import Polynomials
from .._support.checks import check_finite, describe
from .._support.parallel import check_same, shared_errors
from .._support.typing import Floats
from .._values.numpy_function import limit_rule
from .._values.user_value import Field
from .linear_forms import LinearForm, as_points, point_rows
from .point_source import PointSource, evaluate_strengths
from .smooth import integrate_smooth


class Load(NamedTuple):
    """A right-hand side in four parts, which a space treats differently.

    Attributes:
        moments: The coefficients μ of the numbers and of the Functions of ``source_space``.
        spread: The blocks of the assembled load of all other values and of forms, or None.
        points: The blocks of the point sources' load, or None.
        data: The boundary data, or None for zero.
    """

    moments: Floats
    spread: Floats | None = None
    points: Floats | None = None
    data: BoundaryData | None = None

    @property
    def blocks(self) -> Floats | None:
        """The sum of the last two."""
        if self.spread is None or self.points is None:
            return self.points if self.spread is None else self.spread
        return self.spread + self.points


class CellSources(Protocol):
    """The ``count`` sources on each coarse cell, of which the first are the polynomials."""

    count: int
    polynomials: Polynomials


class LateSource(ABC):
    """A source whose value is looked up when it is used, and multiplied by a ``factor``."""

    factor: Any

    @abstractmethod
    def as_value(self) -> Expr:
        """Return its present value. Collective."""


class Source:
    """A source in any accepted form: a value, a `PointSource`, a linear form, or a list of them.

    All calls are collective.
    """

    def __init__(self, name: str, f: Any, meshes: NestedMeshes) -> None:
        self._name, self._meshes = name, meshes
        parts = list_parts(f)
        check_same(meshes.comm, **{name: [kind_of(part) for part in parts]})
        parts = [part.as_value() if isinstance(part, LateSource) else part for part in parts]
        self._values = [(p, Field(name, p, meshes)) for p in parts if kind_of(p) == "a value"]
        _ = meshes.blocks.space  # Collective at its first use.
        with shared_errors(meshes.comm):
            self._forms = [check_form(name, p, meshes) for p in parts if kind_of(p) == "a form"]
        self._points = [part for part in parts if isinstance(part, PointSource)]

    @property
    def is_function(self) -> bool:
        """Whether it has values at all points, and so an L² norm."""
        return not self._forms and not self._points

    def assemble(self, operator: Operator, terms: Terms | None = None) -> Floats:
        """Return the blocks of its load. A block sums to ∫ f on its cell, also under SUPG."""
        loads = (
            self._spread([field for _, field in self._values], operator, terms),
            self._point_load(operator.meshes),
        )
        zero = np.zeros((len(self._meshes.children), operator.template.num_nodes))
        return sum((each for each in loads if each is not None), zero)

    def split(self, operator: Operator, sources: CellSources) -> Load:
        """Return its load, with no assembly for the parts that are polynomials."""
        moments, others = np.zeros((len(self._meshes.children), sources.count)), []
        for value, field in self._values:
            own = sources.polynomials.moments_of(value) if isinstance(value, fem.Function) else None
            if own is not None:
                moments[:, : own.shape[1]] += own
            elif (means := field.cellwise) is not None:
                moments[:, 0] += means
            else:
                others.append(field)
        with shared_errors(self._meshes.comm):
            check_finite(self._name, moments)
        return Load(moments, self._spread(others, operator, None), self._point_load(self._meshes))

    def as_integrand(self, operator: Operator) -> tuple[Expr, ufl.Measure]:
        """Return the sum of its values as UFL, and a measure that suits its square."""
        fields = [field for _, field in self._values]
        return _integrand(fields, operator, 2 * max(field.degree for field in fields))

    def _spread(
        self, fields: list[Field], operator: Operator, terms: Terms | None
    ) -> Floats | None:
        loads = [form.assemble(operator.meshes) for form in self._forms]
        loads += [_assemble_values(fields, operator, terms)] if fields else []
        return sum(loads[1:], loads[0]) if loads else None

    def _point_load(self, meshes: NestedMeshes) -> Floats | None:
        if not self._points:
            return None
        points, strengths = read_points(self._name, self._points, meshes)
        with shared_errors(meshes.comm):
            load = point_rows(f"{self._name}.points", points, meshes).T @ strengths
        return load.reshape(-1, meshes.template.num_nodes)


def read_points(
    name: str, sources: list[PointSource], meshes: NestedMeshes
) -> tuple[Floats, Floats]:
    """Return the points of some point sources, and their present strengths. Collective."""
    dim, places, rates = meshes.template.dim, [], []
    with shared_errors(meshes.comm):
        for source in sources:
            points = as_points(f"{name}.points", source.points, dim)
            if points.ndim != 2 or points.shape[1] not in (dim, 3) or points[:, dim:].any():
                raise ValueError(
                    f"{name}.points must have {dim} coordinates a point, "
                    f"got {describe(source.points)}"
                )
            places.append(points[:, :dim])
            rates.append(evaluate_strengths(name, source, len(points)))
    points, strengths = np.concatenate(places), np.concatenate(rates)
    named = {f"{name}.points": points.tolist(), f"{name}.strengths": strengths.tolist()}
    check_same(meshes.comm, **named)
    return points, strengths


def list_parts(f: Any) -> list[Any]:
    """Return the terms of a source. A tuple of plain values is a vector, and so no sum."""
    is_sum = isinstance(f, tuple) and any(kind_of(each) != "a value" for each in f)
    if isinstance(f, list) or is_sum:
        return [part for each in f for part in list_parts(each)]
    return [] if isinstance(f, ufl.Form) and f.empty() else [f]


def check_form(name: str, form: Any, meshes: NestedMeshes) -> LinearForm:
    """Refuse a form that is no source."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
        count = len(form.arguments())
        got = {0: "a functional", 2: "a bilinear form"}.get(count, f"a {type(form).__name__}")
        raise TypeError(
            f"{name} must be a linear form in a test function of problem.function_space, "
            f"got {got}: {describe(str(form))}"
        )
    return LinearForm(name, form, meshes)


def kind_of(part: Any) -> str:
    """Say what a term of a source is, in words for a message."""
    if isinstance(part, PointSource):
        return "a PointSource"
    if isinstance(part, LateSource):
        return "a state"
    return "a form" if isinstance(part, ufl.BaseForm) and not isinstance(part, Expr) else "a value"


def _assemble_values(fields: list[Field], operator: Operator, terms: Terms | None) -> Floats:
    meshes, degree = operator.meshes, operator.template.degree
    f, dx = _integrand(fields, operator, degree + max(degree, *(each.degree for each in fields)))
    if terms is None and operator.coefficients.stabilized:
        terms = operator.coefficients.fine_terms
    if terms is None or terms.tau is None:
        load = integrate_smooth(f, meshes.topology, dx.metadata()["quadrature_degree"])
        if load is not None:
            return load
    v = ufl.TestFunction(meshes.blocks.broken_space)
    form = f * v * dx
    if terms is not None and terms.tau is not None:
        form += f * streamline_term(terms, v) * terms.dx
    load = meshes.blocks.assemble(form)
    with shared_errors(meshes.comm):
        check_finite(fields[0].name, load)
    return load


def _is_sampled(f: Expr) -> bool:
    return any(each.ufl_element().is_quadrature for each in extract_coefficients(f))


def _integrand(fields: list[Field], operator: Operator, wanted: int) -> tuple[Expr, ufl.Measure]:
    coefficients = operator.coefficients
    terms = [field.expression(coefficients.element()) for field in fields]
    f, template = sum(terms[1:], terms[0]), operator.template
    rule = template.quadrature(limit_rule(wanted, template.degree))
    return f, (coefficients.rule if _is_sampled(f) else rule).measure(operator.meshes.fine)
