"""Sources, and their loads on the fine mesh."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, Zero

from .._equation.boundary_terms import BoundaryData
from .._equation.operator import Operator
from .._meshes.meshes import Meshes, Polynomials
from .._support.checks import check_finite, describe
from .._support.parallel import check_same, shared_errors
from .._support.typing import Floats
from .._values.user_value import Field
from .linear_forms import LinearForm, as_points
from .point_source import PointSource, evaluate_strengths

# Returns the blocks of the load of some values' sum.
LoadOf = Callable[[list[Field]], Floats]


class Load(NamedTuple):
    """A right-hand side in four parts, which a space treats differently.

    Attributes:
        moments: The coefficients μ of the numbers and of the Functions of ``source_space``.
        spread: The blocks of the load of all other values, and of forms on cells; or None.
        narrow: The blocks of the load on points and on facets, or None.
        data: The boundary data, or None for zero.
    """

    moments: Floats
    spread: Floats | None = None
    narrow: Floats | None = None
    data: BoundaryData | None = None

    @property
    def blocks(self) -> Floats | None:
        """The sum of ``spread`` and ``narrow``."""
        if self.spread is None or self.narrow is None:
            return self.narrow if self.spread is None else self.spread
        return self.spread + self.narrow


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

    def __init__(self, name: str, f: Any, meshes: Meshes) -> None:
        self._name, self._meshes = name, meshes
        parts = list_parts(f)
        check_same(meshes.comm, **{name: [kind_of(part) for part in parts]})
        parts = [part.as_value() if isinstance(part, LateSource) else part for part in parts]
        self._values = [
            (p, Field(name, p, meshes, [meshes.shape])) for p in parts if kind_of(p) == "a value"
        ]
        _ = meshes.blocks.space  # Collective at its first use.
        with shared_errors(meshes.comm):
            forms = [check_form(name, p, meshes) for p in parts if kind_of(p) == "a form"]
        self._forms, self._on_facets = (
            [part for each in forms for part in each.part(narrow=kind)] for kind in (False, True)
        )
        self._points = [part for part in parts if isinstance(part, PointSource)]

    @property
    def is_function(self) -> bool:
        """Whether it has values at all points, and so an L² norm."""
        return not (self._forms or self._on_facets or self._points)

    @property
    def has_points(self) -> bool:
        """Whether a point source in it is not zero."""
        return bool(self._points and read_points(self._name, self._points, self._meshes)[1].any())

    def assemble(self, operator: Operator, load_of: LoadOf | None = None) -> Floats:
        """Return the blocks of its load. A block sums to ∫ f on its cell, also under SUPG.

        The values are assembled by ``load_of``, if not by the operator.
        """
        fields = [field for _, field in self._values]
        loads = self._spread(fields, operator, load_of), self._narrow(operator.meshes)
        zero = np.zeros(operator.cells.masses.shape)
        return sum((each for each in loads if each is not None), zero)

    def split(self, operator: Operator, sources: CellSources) -> Load:
        """Return its load, with no assembly for the parts that are polynomials."""
        moments, others = np.zeros((len(operator.cells.own), sources.count)), []
        for value, field in self._values:
            own = sources.polynomials.moments_of(value) if isinstance(value, fem.Function) else None
            if own is not None:
                moments[:, : own.shape[1]] += own
            elif (uniform := field.uniform) is not None:
                moments[:, : uniform.size] += uniform.ravel()
            elif self._meshes.coarse and (means := field.cellwise) is not None:
                moments[:, 0] += means
            else:
                others.append(field)
        with shared_errors(self._meshes.comm):
            check_finite(self._name, moments)
        return Load(moments, self._spread(others, operator, None), self._narrow(self._meshes))

    def as_integrand(self, operator: Operator) -> tuple[Expr, ufl.Measure]:
        """Return the sum of its values as UFL, and a measure that suits its square."""
        return operator.integrand([field for _, field in self._values], squared=True)

    def _spread(
        self, fields: list[Field], operator: Operator, load_of: LoadOf | None
    ) -> Floats | None:
        loads = [form.assemble(operator.meshes) for form in self._forms]
        if fields:
            loads.append((load_of or operator.load_of)(fields))
            with shared_errors(operator.comm):
                check_finite(self._name, loads[-1])
        return sum(loads[1:], loads[0]) if loads else None

    def _narrow(self, meshes: Meshes) -> Floats | None:
        loads = [form.assemble(meshes) for form in self._on_facets]
        if self._points:
            points, strengths = read_points(self._name, self._points, meshes)
            load = meshes.point_rows(f"{self._name}.points", points).T @ strengths.ravel()
            loads.append(load.reshape(-1, meshes.cells.num_nodes))
        return sum(loads[1:], loads[0]) if loads else None


def read_points(name: str, sources: list[PointSource], meshes: Meshes) -> tuple[Floats, Floats]:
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
            rates.append(evaluate_strengths(name, source, len(points), meshes.shape))
    points, strengths = np.concatenate(places), np.concatenate(rates)
    named = {f"{name}.points": points.tolist(), f"{name}.strengths": strengths.tolist()}
    check_same(meshes.comm, **named)
    return points, strengths


def list_parts(f: Any) -> list[Any]:
    """Return the terms of a source. A tuple of plain values is a vector, and so no sum."""
    is_sum = isinstance(f, tuple) and any(kind_of(each) != "a value" for each in f)
    if isinstance(f, list) or is_sum:
        return [part for each in f for part in list_parts(each)]
    is_zero = isinstance(f, ufl.ZeroBaseForm) or (
        isinstance(f, ufl.Form)
        and all(isinstance(each.integrand(), Zero) for each in f.integrals())
    )
    return [] if is_zero else [f]


def check_form(name: str, form: Any, meshes: Meshes) -> LinearForm:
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
