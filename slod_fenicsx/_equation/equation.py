"""A problem, as the inner code sees it."""

from .._meshes.nested import NestedMeshes
from .._values.user_value import Field
from .boundary_terms import Boundary
from .forms import Scheme
from .operator import Operator


class Equation:
    """The coefficients and the conditions, whose values a user may change. Collective."""

    def __init__(
        self, meshes: NestedMeshes, fields: list[Field], boundary: Boundary, scheme: Scheme
    ) -> None:
        self.meshes, self.boundary = meshes, boundary
        self._fields, self._scheme = fields, scheme
        for field in (*fields, *boundary.operator_fields):
            field.freeze()
        self._operator = Operator(meshes, fields, boundary, scheme)
        boundary.evaluate()  # Bad data should fail here, not after the offline phase.

    def current_operator(self) -> Operator:
        """Return the operator for the present values of the coefficients."""
        self.meshes.check_unmoved()
        if self._operator.watch.changed(self.meshes.comm):
            self._operator = Operator(self.meshes, self._fields, self.boundary, self._scheme)
        return self._operator
