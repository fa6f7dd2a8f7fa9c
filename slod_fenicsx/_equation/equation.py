"""A problem, as the inner code sees it."""

from .._meshes.nested import NestedMeshes
from .._values.user_value import Field
from .boundary_terms import Boundary
from .operator import Operator


class Equation:
    """The coefficients and the conditions, whose values a user may change. Collective."""

    def __init__(
        self, meshes: NestedMeshes, fields: list[Field], boundary: Boundary, supg: bool
    ) -> None:
        self.meshes, self.boundary = meshes, boundary
        self._fields, self._supg = fields, supg
        self._operator = Operator(meshes, fields, boundary, supg)
        boundary.evaluate()  # Bad data should fail here, not after the offline phase.

    def current_operator(self) -> Operator:
        """Return the operator for the present values of the coefficients."""
        if self._operator.watch.changed(self.meshes.comm):
            self._operator = Operator(self.meshes, self._fields, self.boundary, self._supg)
        return self._operator
