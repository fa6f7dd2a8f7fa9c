"""A problem, as the inner code sees it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import ufl
from ufl.classes import Expr

from .._meshes.meshes import Meshes
from .._support.typing import Bools
from .._support.watch import Watch
from .._values.user_value import Field
from .boundary_terms import BoundaryData
from .operator import Operator


class Conditions(Protocol):
    """The boundary data of a problem, part by part. `Boundary` describes the members."""

    fixed: Bools

    @property
    def parts(self) -> Sequence[Any]:
        """Each has ``data`` and a ``coefficient``, as a `Part` does."""

    def evaluate(self) -> BoundaryData:
        """See `Boundary.evaluate`."""

    def evaluate_part(self, part: Any, field: Field) -> BoundaryData:
        """See `Boundary.evaluate_part`."""

    def watch_data(self) -> Watch:
        """See `Boundary.watch_data`."""


class Equation(ABC):
    """The operator and the conditions, whose values a user may change. All calls are collective.

    Attributes:
        cell_fields: The coefficients within the cells, if it has any by name.
        users_forms: The operator's forms, if a user wrote them.
        has_own_mass: Whether M may be another matrix than that of a source's load.
        may_weigh_loads: Whether a source's load may depend on the coefficients, as under SUPG.
        operator_fields: All that holds a Constant or a Function of the operator.
    """

    meshes: Meshes
    boundary: Conditions
    cell_fields: Sequence[Field] = ()
    users_forms: Sequence[ufl.Form] = ()
    has_own_mass = may_weigh_loads = False
    operator_fields: Sequence[Any]
    _operator: Operator

    @abstractmethod
    def create_operator(self, flow: float = 1) -> Operator:
        """Return a new operator for the present values, with any velocity times ``flow``."""

    @abstractmethod
    def enriched(self) -> "Equation":
        """Return the same problem on elements of one degree more."""

    @abstractmethod
    def resampled(self) -> "Equation":
        """Return the same problem, with the NumPy functions among its coefficients called anew."""

    @abstractmethod
    def linear_in(self) -> list[list[Expr | None]]:
        """Return, for each of ``operator_fields``, UFL in which A and M are linear; or None."""

    @abstractmethod
    def bilinear_form(self) -> ufl.Form:
        """Return a(u, v) on the fine space, with no terms of Robin conditions."""

    @abstractmethod
    def energy(self, v: Expr, squared_seminorm: float) -> float:
        """Return ∫ κ∇v·∇v, or |a(v, v)| if there is no κ; given ∫ |∇v|²."""

    def current_operator(self) -> Operator:
        """Return the operator for the present values of the coefficients."""
        self.meshes.check_unmoved()
        if self._operator.watch.changed(self.meshes.comm):
            self._operator = self.create_operator()
        return self._operator
