"""The convection-diffusion-reaction problem on a pair of meshes."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from ._equation.boundary_terms import Boundary
from ._equation.conditions import Condition
from ._equation.fine_solve import solve_fine
from ._equation.forms import Terms, bilinear_form, streamline_term
from ._equation.operator import Operator
from ._meshes.pair import MeshPair
from ._support.checks import check_finite, check_option, check_type
from ._support.parallel import check_same, shared_errors, single_threaded
from ._support.typing import Floats, Value
from ._values.user_value import Field

# UFL's estimate of a source's degree can be huge; beyond this one, more points gain nothing.
HIGHEST_SOURCE_DEGREE = 8


class ConvectionDiffusion:
    """The problem −div(κ∇u) + b·∇u + c u = f, with degree-1 elements on the fine mesh.

    A coefficient may be a number, a tuple, a ``fem.Constant``, a ``fem.Function`` on either mesh,
    a UFL expression, a NumPy function of x, or a dict from cell tags to numbers. All calls are
    collective.

    Args:
        meshes: The coarse and the fine mesh.
        diffusion: κ, a positive scalar or a positive definite tensor.
        velocity: b, a vector.
        reaction: c, a scalar.
        boundary: The conditions. None means u = 0 everywhere; facets that a list leaves out
            have κ∂ₙu = 0.
        stabilization: ``"supg"`` stabilizes the fine cells that do not resolve the diffusion;
            None does not.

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
    ) -> None:
        check_type("meshes", meshes, MeshPair, " from create_mesh_pair")
        with shared_errors(meshes._comm):
            check_option("stabilization", stabilization, ("supg", None))
        check_same(meshes._comm, stabilization=stabilization)
        meshes._check_unmoved()
        dim = meshes._template.dim
        self.meshes = meshes
        self._fields = [
            Field("diffusion", diffusion, meshes, [(), (dim, dim)]),
            Field("velocity", velocity, meshes, [(dim,)]),
            Field("reaction", reaction, meshes),
        ]
        self.function_space: fem.FunctionSpace = meshes._space
        self._supg = stabilization == "supg"
        self._boundary = Boundary(meshes, boundary)
        self._operator = Operator(meshes, self._fields, self._boundary, self._supg)
        self._boundary.evaluate()  # Bad data should fail here, not after the offline phase.

    @property
    def bilinear_form(self) -> ufl.Form:
        """The form a(u, v) on ``function_space``, with SUPG but without the Robin terms."""
        u, v = ufl.TrialFunction(self.function_space), ufl.TestFunction(self.function_space)
        return bilinear_form(self._current_operator().coefficients.fine_terms, u, v)

    @single_threaded()
    def solve_fine(self, f: Value) -> fem.Function:
        """Return the finite element solution on the fine mesh, by a direct solver."""
        operator = self._current_operator()
        load = self._load(Field("f", f, self.meshes), operator)
        return solve_fine(operator, load, self._boundary.evaluate())

    def _current_operator(self) -> Operator:
        """Return the operator for the present values of the coefficients."""
        if self._operator.watch.changed(self.meshes._comm):
            self._operator = Operator(self.meshes, self._fields, self._boundary, self._supg)
        return self._operator

    def _load(self, source: Field, operator: Operator, terms: Terms | None = None) -> Floats:
        """Return the blocks of a source's load. As SUPG adds nothing to it, a block sums to ∫ f."""
        meshes, coefficients = self.meshes, operator.coefficients
        if terms is None and coefficients.stabilized:
            terms = coefficients.fine_terms
        f, dx = self._source(source, operator)
        v = ufl.TestFunction(meshes._broken_space)
        form = f * v * dx
        if terms is not None and terms.tau is not None:
            form += f * streamline_term(terms, v) * terms.dx
        load = meshes._assemble_blocks(form)
        with shared_errors(meshes._comm):
            check_finite(source.name, load)
        return load

    def _source(
        self, source: Field, operator: Operator, *, squared: bool = False
    ) -> tuple[Expr, ufl.Measure]:
        """Return a source as UFL, and a measure that suits its load or its square."""
        coefficients = operator.coefficients
        f = source.expression(coefficients.element())
        is_sampled = isinstance(f, fem.Function) and f.ufl_element().is_quadrature
        wanted = 2 * source.degree if squared else source.degree + 1
        degree = int(np.clip(wanted, 2, HIGHEST_SOURCE_DEGREE))
        metadata = {"quadrature_degree": coefficients.degree if is_sampled else degree}
        return f, ufl.Measure("dx", self.meshes.fine, metadata=metadata)
