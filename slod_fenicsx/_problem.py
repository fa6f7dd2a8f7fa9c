"""The problems that users define: by coefficients, or by their own form."""

import os
from collections.abc import Sequence

import ufl
from dolfinx import fem

from ._clusters.pair import as_clusters, cluster_space
from ._equation.coefficient import freeze_both
from ._equation.conditions import Condition
from ._equation.convection import SampledEquation
from ._equation.equation import Equation
from ._equation.fine_solve import solve_fine
from ._equation.forms import Scheme
from ._equation.operator import Operator
from ._equation.parts import find_parts
from ._forms.checks import check_bilinear, check_conditions, check_same_space
from ._forms.convection import ClusterConvection
from ._forms.variational import create_variational, fixed_dofs
from ._kernels.compiler import prepare_kernels
from ._meshes.limits import check_element_degree
from ._meshes.pair import MeshPair
from ._sources.linear_forms import check_ghost_cells
from ._sources.sources import Source
from ._support.checks import check_flag, check_option, check_type, describe
from ._support.parallel import check_same, shared_errors, single_threaded
from ._support.progress import warn
from ._support.typing import Value
from ._time.checkpoint import read_checkpoint
from ._time.fine_engine import FineEngine
from ._time.stepper import Stepper, check_arguments, start_stepper
from ._values.user_value import Field


class Problem:
    """What both kinds of problem can do. All calls are collective."""

    meshes: MeshPair
    function_space: fem.FunctionSpace
    element_degree: int
    _equation: Equation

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

        It takes the same arguments but for ``tolerance``, and follows every coefficient.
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


class ConvectionDiffusion(Problem):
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
        check_type("meshes", meshes, MeshPair, " from create_mesh_pair or cluster_mesh")
        inner = meshes._inner
        with shared_errors(inner.comm):
            check_option("stabilization", stabilization, ("supg", None))
            check_flag("conservative", conservative)
        check_same(inner.comm, stabilization=stabilization, conservative=bool(conservative))
        inner.check_unmoved()
        prepare_kernels(inner.comm)
        check_element_degree(inner, element_degree)
        self.element_degree = int(element_degree)
        inner = inner.with_degree(self.element_degree)
        dim = inner.template.dim
        fields = [
            Field("diffusion", diffusion, inner, [(), (dim, dim)]),
            Field("velocity", velocity, inner, [(dim,)]),
            Field("reaction", reaction, inner),
        ]
        self.meshes = meshes
        self.function_space = inner.blocks.space
        scheme = Scheme(supg=stabilization == "supg", conservative=bool(conservative))
        kind = SampledEquation if meshes.coarse else ClusterConvection
        self._equation = equation = kind(inner, fields, find_parts(inner, boundary), scheme)
        if not equation.rule.is_sound:
            name = next(field.name for field in fields if field.rules)
            message = (
                f"{name} is given at Basix's default rule of degree {equation.rule.degree}, "
                "which has negative weights or points on the faces. A coefficient that jumps can "
                "then leak or turn negative; give its quadrature element scheme='xiao_gimbutas'"
            )
            warn(inner.comm, UserWarning(message))

    @property
    def bilinear_form(self) -> ufl.Form:
        """The form a(u, v) on ``function_space``, with SUPG but without the Robin terms."""
        return self._equation.bilinear_form()


class VariationalProblem(Problem):
    """The problem a(u, v) = L(v) of a DOLFINx script, for any L. All calls are collective.

    Args:
        a: A real bilinear form with ``dx``, ``ds`` and ``dS`` integrals. Its space is Lagrange of
            any degree, continuous or not: scalar, blocked, or a mix of those.
        bcs: What ``fem.dirichletbc`` returned, for that space or for subspaces.
        meshes: Any pair whose fine mesh is the form's; by default `cluster_mesh` of that.
        mass: The form of the time derivative; by default ∫ u·v dx.

    Attributes:
        meshes: That pair.
        function_space: The space of the form's trial function.
        element_degree: Its highest degree.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 32, 32), ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = (0.02 * ufl.dot(ufl.grad(u), ufl.grad(v)) + (u.dx(0) + u) * v) * ufl.dx
        >>> uh = slod.create_space(slod.VariationalProblem(a), degree=2).solve(v * ufl.dx)
    """

    @single_threaded()
    def __init__(
        self,
        a: ufl.Form,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        meshes: MeshPair | None = None,
        mass: ufl.Form | None = None,
    ) -> None:
        space = check_bilinear("a", a)
        comm = space.mesh.comm
        with shared_errors(comm):
            conditions = check_conditions(bcs, space)
            if mass is not None:
                check_same_space("mass", check_bilinear("mass", mass), space)
            if meshes is not None:
                check_type("meshes", meshes, MeshPair, " from cluster_mesh or create_mesh_pair")
                if meshes.fine is not space.mesh:
                    raise ValueError(
                        "meshes must have the form's mesh as its fine one, got another"
                    )
        check_same(comm, bcs=len(conditions), meshes=meshes is None, mass=mass is None)
        prepare_kernels(comm)
        self.meshes = meshes or cluster_space(space, fixed_dofs(space, conditions))
        self.function_space = space
        clusters = as_clusters(self.meshes)
        clusters.check_unmoved()
        self.element_degree = space.ufl_element().embedded_superdegree
        if not (has_own_mass := mass is not None):
            dx = clusters.template.quadrature(2 * self.element_degree + 2)
            mass = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * dx.measure(
                space.mesh
            )
        check_ghost_cells("a", a, clusters)
        check_ghost_cells("mass", mass, clusters)
        self._equation = create_variational(clusters, a, mass, conditions)
        self._equation.has_own_mass = has_own_mass

    @property
    def bilinear_form(self) -> ufl.Form:
        """The form a."""
        return self._equation.bilinear_form()


def unwrap(problem: Problem) -> Equation:
    """Check a user's argument ``problem``, and return its inner object."""
    if not isinstance(problem, Problem):
        raise TypeError(
            "problem must be a ConvectionDiffusion or a VariationalProblem, "
            f"got {describe(problem)}"
        )
    return problem._equation
