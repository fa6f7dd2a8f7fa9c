"""The convection-diffusion-reaction problem on a pair of meshes."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from ._equation.boundary_terms import Boundary
from ._equation.conditions import Condition
from ._equation.equation import Equation
from ._equation.fine_solve import solve_fine
from ._equation.forms import Scheme
from ._equation.operator import Operator
from ._equation.sources import Source
from ._meshes.pair import MeshPair
from ._support.checks import check_option, check_type, describe
from ._support.parallel import check_same, shared_errors, single_threaded
from ._support.typing import Value
from ._time.fine_engine import FineEngine
from ._time.stepper import Stepper, check_arguments
from ._values.user_value import Field


class ConvectionDiffusion:
    """The problem −div(κ∇u) + b·∇u + c u = f, with degree-1 elements on the fine mesh.

    A coefficient may be a number, a tuple, a ``fem.Constant``, a ``fem.Function`` on either mesh,
    a UFL expression, a NumPy function of x, or a dict from cell tags to any of these. All calls
    are collective.

    Args:
        meshes: The coarse and the fine mesh.
        diffusion: κ, a positive scalar or a positive definite tensor.
        velocity: b, a vector.
        reaction: c, a scalar.
        boundary: The conditions. None means u = 0 everywhere; facets that a list leaves out
            have κ∂ₙu = 0.
        stabilization: ``"supg"`` stabilizes the fine cells that do not resolve the diffusion;
            None does not.
        conservative: Whether the convection is div(bu) in place of b·∇u. Mass then balances even
            if b·n jumps between cells. The conditions keep their meaning.

    Attributes:
        meshes: The coarse and the fine mesh.
        function_space: The degree-1 space on the fine mesh.
    """

    @single_threaded()
    def __init__(
        self,
        meshes: MeshPair,
        *,
        diffusion: Value,
        velocity: Value,
        reaction: Value = 0,
        boundary: Sequence[Condition] | None = None,
        stabilization: str | None = "supg",
        conservative: bool = False,
    ) -> None:
        check_type("meshes", meshes, MeshPair, " from create_mesh_pair")
        nested = meshes._nested
        with shared_errors(nested.comm):
            check_option("stabilization", stabilization, ("supg", None))
            if not isinstance(conservative, bool | np.bool_):
                raise TypeError(f"conservative must be True or False, got {describe(conservative)}")
        check_same(nested.comm, stabilization=stabilization, conservative=bool(conservative))
        nested.check_unmoved()
        dim = nested.template.dim
        fields = [
            Field("diffusion", diffusion, nested, [(), (dim, dim)]),
            Field("velocity", velocity, nested, [(dim,)]),
            Field("reaction", reaction, nested),
        ]
        self.meshes = meshes
        self.function_space: fem.FunctionSpace = nested.blocks.space
        scheme = Scheme(supg=stabilization == "supg", conservative=bool(conservative))
        self._equation = Equation(nested, fields, Boundary(nested, boundary, scheme), scheme)

    @property
    def bilinear_form(self) -> ufl.Form:
        """The form a(u, v) on ``function_space``, with SUPG but without the Robin terms."""
        return self._equation.bilinear_form()

    @single_threaded()
    def solve_fine(self, f: Value) -> fem.Function:
        """Return the finite element solution on the fine mesh, by a direct solver."""
        operator = self._current_operator()
        load = Source("f", f, operator.meshes).assemble(operator)
        return solve_fine(operator, load, self._equation.boundary.evaluate())

    @single_threaded()
    def create_stepper(
        self, dt: float, initial: Value = 0, *, capacity: Value = 1, scheme: str = "bdf2"
    ) -> Stepper:
        """Return a time stepper on the fine mesh: the yardstick for ``space.create_stepper``."""
        check_arguments(self._equation.meshes, dt, scheme)
        return Stepper(FineEngine(self._equation, initial, capacity), dt, scheme)

    def _current_operator(self) -> Operator:
        return self._equation.current_operator()


def unwrap(problem: ConvectionDiffusion) -> Equation:
    """Check a user's argument ``problem``, and return its inner object."""
    check_type("problem", problem, ConvectionDiffusion)
    return problem._equation
