"""The coefficients, frozen as their values at the fine mesh's quadrature points.

Forms, checks, congruence and saved spaces all read these same values. The forms thus compile
once for all problems of one kind, and a space can never mix two states of a coefficient.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.classes import Expr

from .._meshes.meshes import Meshes
from .._support.arrays import batches
from .._support.checks import check_finite
from .._support.parallel import check_same, shared_errors
from .._support.quadrature import Quadrature
from .._support.typing import Floats, Ints
from .._values.user_value import Field
from .forms import Scheme, Terms, supg_parameter

# Quadrature is exact for linear coefficients at least, and for cubic ones at most.
LOWEST_DEGREE, HIGHEST_DEGREE = 3, 5


class Coefficients:
    """Diffusion, velocity and reaction at one moment, with the velocity times ``flow``. Collective.

    Attributes:
        rule: The quadrature rule.
        points: Its points.
        weights: Its weights, scaled to sum to 1.
        uniform: The values of those that are the same everywhere, by name.
        sampled: The others, each of shape (own cells, template cells, points, *value shape).
        stabilized: Whether the SUPG term may be non-zero anywhere.
    """

    def __init__(
        self, meshes: Meshes, fields: Sequence[Field], scheme: Scheme, flow: float = 1
    ) -> None:
        self.meshes, self.conservative = meshes, scheme.conservative
        self.rule = scheme.rule or choose_rule(meshes, fields)
        self.points, self.weights = self.rule.points, self.rule.weights / self.rule.weights.sum()
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.uniform: dict[str, Floats] = {}
        self.sampled: dict[str, Floats] = {}
        self.fields: dict[str, Field] = {}
        for field in fields:
            self._freeze(field)
        if scheme.conservative:
            self._freeze(_divergence("divergence", meshes, self.fields["velocity"]))
        for values in (self.uniform, self.sampled) if flow != 1 else ():
            values |= {
                name: flow * values[name] for name in values.keys() & {"velocity", "divergence"}
            }
        self._check_diffusion(self.points)
        self.stabilized = scheme.supg and meshes.comm.allreduce(self._may_be_unresolved(), MPI.LOR)
        if self.stabilized and meshes.template.degree > 1 and "diffusion" in self.sampled:
            self._freeze(_divergence("diffusion_divergence", meshes, self.fields["diffusion"]))

    def _freeze(self, field: Field) -> None:
        meshes = self.meshes
        self.shapes[field.name], self.fields[field.name] = field.shape, field
        if (value := field.uniform) is None:
            self.sampled[field.name] = field.sample(self.points, meshes.children)
            return
        with shared_errors(meshes.comm):
            check_finite(field.name, value)
        check_same(meshes.comm, **{field.name: value.tolist()})
        self.uniform[field.name] = value

    def with_reaction(self, added: Floats | float) -> "Coefficients":
        """Return these with more reaction: a number, or values shaped as in ``sampled``."""
        other = copy.copy(self)
        for name in "fine_terms", "mean_reaction":
            vars(other).pop(name, None)
        other.uniform, other.sampled = dict(self.uniform), dict(self.sampled)
        if "reaction" in self.uniform and np.ndim(added) == 0:
            other.uniform["reaction"] = self.uniform["reaction"] + added
        else:
            other.sampled["reaction"] = self.values("reaction") + added
            other.uniform.pop("reaction", None)
        return other

    def element(self, shape: tuple[int, ...] = ()) -> Any:
        """Return the element whose dofs are the values at the quadrature points."""
        return self.rule.element(shape)

    def create_functions(self, domain: mesh.Mesh) -> dict[str, fem.Function]:
        """Return an empty function on ``domain`` for each sampled coefficient."""
        return {
            name: fem.Function(fem.functionspace(domain, self.element(self.shapes[name])))
            for name in self.sampled
        }

    def terms(self, domain: mesh.Mesh, functions: dict[str, fem.Function]) -> Terms:
        """Return the coefficients as UFL on ``domain``, the sampled ones being ``functions``."""
        constants = {name: fem.Constant(domain, value) for name, value in self.uniform.items()}
        dx = self.rule.measure(domain)
        terms = Terms(**constants, **functions, tau=None, dx=dx, degree=self.meshes.template.degree)
        return terms._replace(tau=supg_parameter(terms)) if self.stabilized else terms

    @functools.cached_property
    def fine_terms(self) -> Terms:
        """The coefficients on the whole fine mesh."""
        meshes, functions = self.meshes, {}
        for name, values in self.sampled.items():
            functions[name] = meshes.create_function(meshes.fine, self.element(self.shapes[name]))
            fill(functions[name], meshes.children, values)
        return self.terms(meshes.fine, functions)

    def values(self, name: str) -> Floats:
        """Return a coefficient at all quadrature points, shaped as in ``sampled``."""
        if name in self.sampled:
            return self.sampled[name]
        shape = (*self.meshes.children.shape, len(self.weights), *self.shapes[name])
        return np.broadcast_to(self.uniform[name], shape)

    def cell_means(self, name: str, measure: Callable[[Floats], Floats]) -> Floats:
        """Average ``measure(values)`` of a coefficient over each own coarse cell."""
        return self.reduce(name, measure, self._mean)[:, 0]

    @functools.cached_property
    def speeds(self) -> Floats:
        """The mean and the largest |b| on each own coarse cell, as two columns."""
        return self.reduce("velocity", _speed, self._mean, lambda v: v.max(axis=(1, 2)))

    @functools.cached_property
    def harmonic_diffusion(self) -> Floats:
        """Each cell's harmonic mean of the diffusion, in the weakest direction."""
        weakest = self.smallest_diffusion
        return 1 / self.meshes.cells.gather(self.cell_means("diffusion", lambda k: 1 / weakest(k)))

    @functools.cached_property
    def mean_speed(self) -> Floats:
        """Each cell's mean of |b|."""
        return self.meshes.cells.gather(self.speeds[:, 0])

    @functools.cached_property
    def mean_velocity(self) -> Floats:
        """Each cell's mean of b, shape (cells, dim)."""
        components = [
            self.cell_means("velocity", functools.partial(np.take, indices=i, axis=-1))
            for i in range(self.meshes.cells.dim)
        ]
        return self.meshes.cells.gather(np.column_stack(components))

    @functools.cached_property
    def mean_reaction(self) -> Floats:
        """Each cell's mean of |c|."""
        return self.meshes.cells.gather(self.cell_means("reaction", np.abs))

    def smallest_diffusion(self, values: Floats) -> Floats:
        """Return the diffusion in its weakest direction."""
        if not self.shapes["diffusion"]:
            return values
        return np.linalg.eigvalsh((values + values.swapaxes(-1, -2)) / 2)[..., 0]

    def _mean(self, values: Floats) -> Floats:
        count, cells, _ = values.shape
        return values.reshape(count, -1) @ np.tile(self.weights / cells, cells)

    def reduce(
        self, name: str, measure: Callable[[Floats], Floats], *reducers: Callable[[Floats], Floats]
    ) -> Floats:
        """Return a row for each own coarse cell, with what each reducer makes of the measure."""

        def reduce(values: Floats) -> Floats:
            measured = measure(values)
            return np.column_stack([each(measured) for each in reducers])

        values, count = self.values(name), len(self.meshes.children)
        if name in self.uniform:
            shape = (1, 1, *values.shape[2:])
            return reduce(np.broadcast_to(self.uniform[name], shape)).repeat(count, axis=0)
        reduced = np.empty((count, len(reducers)))
        for cells in batches(np.arange(count), 4 * int(np.prod(values.shape[1:]))):
            reduced[cells] = reduce(values[cells[0] : cells[-1] + 1])
        return reduced

    @functools.cached_property
    def _least_diffusion(self) -> Floats:
        weakest = self.smallest_diffusion
        return self.reduce("diffusion", weakest, lambda values: values.min(axis=(1, 2)))[:, 0]

    def _check_diffusion(self, points: Floats) -> None:
        """Judge it where the forms evaluate it; it may vanish on an axis or at a wall."""
        meshes, least = self.meshes, self._least_diffusion
        with shared_errors(meshes.comm):
            if (least > 0).all():
                return
            wanted, got = (" definite", "the eigenvalue ") if self.shapes["diffusion"] else ("", "")
            where = ""
            if "diffusion" in self.sampled:
                values = self.smallest_diffusion(self.sampled["diffusion"][least.argmin()])
                child, point = np.unravel_index(values.argmin(), values.shape)
                x = meshes.place(meshes.children[least.argmin(), child], points[point])
                where = f" near x = {x}"
            raise ValueError(
                f"diffusion must be positive{wanted} everywhere, got {got}{least.min():g}{where}"
            )

    def _may_be_unresolved(self) -> bool:
        """Bound the Péclet number of the fine cells, to spare resolved problems the SUPG terms."""
        h = self.meshes.longest_steps()
        return bool((self.speeds[:, 1] * h > 2 * self._least_diffusion).any())


def choose_rule(meshes: Meshes, fields: Sequence[Field]) -> Quadrature:
    """Return the rule for some coefficients. One that is given at a rule's points brings that."""
    # The product of two shape functions has this much more degree than at degree 1.
    more = 2 * (meshes.template.degree - 1)
    given = [rule for field in fields for rule in field.rules if rule.degree > more + 1]
    if given:
        return max(given, key=lambda rule: rule.degree)
    wanted = 2 + max(field.degree for field in fields)
    return meshes.template.quadrature(more + int(np.clip(wanted, LOWEST_DEGREE, HIGHEST_DEGREE)))


def velocity_of(fields: Sequence[Field]) -> Field:
    """Return the velocity among a problem's coefficients."""
    return next(field for field in fields if field.name == "velocity")


def _divergence(name: str, meshes: Meshes, field: Field) -> Field:
    derivative = divergence_of(field.expression(inner_element(meshes, field.shape)))
    return Field(name, derivative, meshes, [derivative.ufl_shape])


def inner_element(meshes: Meshes, shape: tuple[int, ...] = ()) -> Any:
    """Return an element of one degree more, whose nodes keep clear of any jump along the facets."""
    template, variant = meshes.template, basix.LagrangeVariant.gl_centroid
    degree = template.degree + 1
    return basix.ufl.element("DG", template.cell_name, degree, variant, shape=shape or None)


def divergence_of(value: Expr) -> Expr:
    """Return div b, div κ or ∇κ within the fine cells, which SUPG's residual holds."""
    derivative = ufl.nabla_div(value) if value.ufl_shape else ufl.grad(value)
    if not ufl.domain.extract_domains(derivative):
        return derivative
    # The chain rule gives 0/0 where a profile such as √max(0, 1 − y²) is at rest.
    size = sum(map(abs, derivative)) if derivative.ufl_shape else abs(derivative)
    return ufl.conditional(ufl.lt(size, 1e300), derivative, 0 * derivative)


def _speed(velocity: Floats) -> Floats:
    # NumPy is slow at a sum over a short last axis.
    return np.sqrt(sum(np.square(each) for each in np.moveaxis(velocity, -1, 0)))


def fill(function: fem.Function, cells: Ints, values: Floats) -> None:
    """Set a quadrature function on ``cells`` from values of shape (*cells.shape, points, ...)."""
    dofs = function.function_space.dofmap.list[cells]
    function.x.array.reshape(-1, *function.ufl_shape)[dofs] = values
