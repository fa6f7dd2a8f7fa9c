"""The convection-diffusion-reaction problem on a pair of meshes."""

import os
from collections.abc import Sequence

import ufl
from dolfinx import fem

from ._equation.coefficient import freeze_both
from ._equation.conditions import Condition
from ._equation.equation import Equation
from ._equation.fine_solve import solve_fine
from ._equation.forms import Scheme
from ._equation.operator import Operator
from ._equation.parts import find_parts
from ._kernels.compiler import prepare_kernels
from ._meshes.limits import check_element_degree
from ._meshes.pair import MeshPair
from ._sources.sources import Source
from ._support.checks import check_flag, check_option, check_type
from ._support.parallel import check_same, shared_errors, single_threaded
from ._support.progress import warn
from ._support.typing import Value
from ._time.checkpoint import read_checkpoint
from ._time.fine_engine import FineEngine
from ._time.stepper import Stepper, check_arguments, start_stepper
from ._values.user_value import Field


class ConvectionDiffusion:
    """The problem −div(κ∇u) + b·∇u + c u = f, with Lagrange elements on the fine mesh.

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
        element_degree: The degree of the elements, up to 6 in 1D and 2D and up to 4 in 3D.

    Attributes:
        meshes: The coarse and the fine mesh.
        function_space: The Lagrange space on the fine mesh, which holds every solution.
        element_degree: Its degree.

    Example:
        >>> x, y = ufl.SpatialCoordinate(meshes.fine)
        >>> eddy = slod.ConvectionDiffusion(meshes, diffusion=0.1, velocity=(-y, x), reaction=2)
        >>> u = eddy.solve_fine(1)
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
        element_degree: int = 1,
    ) -> None:
        check_type("meshes", meshes, MeshPair, " from create_mesh_pair")
        nested = meshes._nested
        with shared_errors(nested.comm):
            check_option("stabilization", stabilization, ("supg", None))
            check_flag("conservative", conservative)
        check_same(nested.comm, stabilization=stabilization, conservative=bool(conservative))
        nested.check_unmoved()
        prepare_kernels(nested.comm)
        check_element_degree(nested.topology, element_degree)
        self.element_degree = int(element_degree)
        nested = nested.with_degree(self.element_degree)
        dim = nested.template.dim
        fields = [
            Field("diffusion", diffusion, nested, [(), (dim, dim)]),
            Field("velocity", velocity, nested, [(dim,)]),
            Field("reaction", reaction, nested),
        ]
        self.meshes = meshes
        self.function_space: fem.FunctionSpace = nested.blocks.space
        scheme = Scheme(supg=stabilization == "supg", conservative=bool(conservative))
        self._equation = Equation(nested, fields, find_parts(nested, boundary), scheme)
        if not self._equation.rule.is_sound:
            name = next(field.name for field in fields if field.rules)
            message = (
                f"{name} is given at Basix's default rule of degree {self._equation.rule.degree}, "
                "which has negative weights or points on the faces. A coefficient that jumps can "
                "then leak or turn negative; give its quadrature element scheme='xiao_gimbutas'"
            )
            warn(nested.comm, UserWarning(message))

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
        self,
        dt: float,
        initial: Value = 0,
        *,
        capacity: Value = 1,
        scheme: str = "bdf2",
        time: float = 0,
        reaction: Value = 0,
    ) -> Stepper:
        """Return a time stepper on the fine mesh: the yardstick for ``space.create_stepper``.

        It takes the same arguments, and follows every coefficient that changes.
        """
        check_arguments(self._equation.meshes, dt, scheme, time)
        engine = FineEngine(
            self._equation, freeze_both(self._current_operator(), capacity, reaction)
        )
        return start_stepper(engine, dt, scheme, initial, time)

    @single_threaded()
    def load_stepper(
        self, path: str | os.PathLike[str], *, capacity: Value = None, reaction: Value = None
    ) -> Stepper:
        """Resume a fine run, as ``space.load_stepper`` resumes one in a space."""
        return Stepper(*read_checkpoint(path, self._equation, None, capacity, reaction))

    def _current_operator(self) -> Operator:
        return self._equation.current_operator()


def unwrap(problem: ConvectionDiffusion) -> Equation:
    """Check a user's argument ``problem``, and return its inner object."""
    check_type("problem", problem, ConvectionDiffusion)
    return problem._equation
