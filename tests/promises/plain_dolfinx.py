"""The fine problem of docs/method.md on the unit box, written anew in plain DOLFINx.

All values but Dirichlet's are constant in each fine cell, so no quadrature rule matters. They go
into Functions, so one pair of forms serves all problems on an element.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from helpers import dirichlet_dofs, integrate, own_midpoints, side, tag_facets

LEFT, RIGHT = 11, 12  # The cell tags. The facet tags are 1 and 2 across x, 3 and 4 across y, ...


class Condition(NamedTuple):
    """κ∂ₙu + coefficient · u = value on the sides with these tags, or u = value for None."""

    sides: list
    coefficient: object
    value: object


class Point(NamedTuple):
    """A source at a vertex of the fine mesh."""

    place: np.ndarray
    strength: fem.Constant


def sides_of(dim):
    return {tag + 1: side(*divmod(tag, 2)) for tag in range(2 * dim)}


def half_at(x):
    return np.where(x[0] < 0.5, LEFT, RIGHT)


def evaluate(value, x, tag=None):
    """Return a value at the points x, which lie by the side with this tag. Points come last."""
    if isinstance(value, dict):
        if tag in value:
            return evaluate(value[tag], x)
        return np.where(half_at(x) == LEFT, evaluate(value[LEFT], x), evaluate(value[RIGHT], x))
    if isinstance(value, fem.Constant):
        value = value.value
    return value(x) if callable(value) else np.multiply.outer(value, np.ones(x.shape[1]))


def supg_parameter(domain, diffusion, b):
    """Return h/(2|b|) · max(0, 1 − 1/Pe), where a regular cell has its side as h for any flow."""
    rates = ufl.JacobianInverse(domain) * b
    squares = ufl.dot(rates, rates)
    if domain.ufl_cell().is_simplex:
        squares = (squares + sum(rates) ** 2) / 2
    speed = ufl.sqrt(ufl.dot(b, b))
    h = speed / ufl.sqrt(squares)
    return h / (2 * speed) * ufl.max_value(0, 1 - 2 * diffusion / (speed * h))


def as_script(meshes, order, coefficients, conditions, is_conservative):
    """Return the form a and the conditions as a script has them, with the very same Constants."""
    domain, dim = meshes.fine, meshes.fine.topology.dim
    space, x = fem.functionspace(domain, ("Lagrange", order)), ufl.SpatialCoordinate(domain)

    def symbolic(value, tag=None, own=None):
        if isinstance(value, dict):
            return value.get(tag) or ufl.conditional(x[0] < 0.5, value[LEFT], value[RIGHT])
        if isinstance(value, fem.Constant) or not callable(value):
            return value or fem.Constant(domain, 0.0)
        shape = value(np.zeros((3, 1))).shape[:-1]
        function = fem.Function(own or fem.functionspace(domain, ("DG", 0, shape)))
        function.interpolate(value)
        return function

    u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(domain)
    kappa, b, c = map(symbolic, coefficients.values())
    dx, ds, bcs = ufl.dx(degree=2 * order), ufl.ds(subdomain_data=meshes.facet_tags), []
    a = (kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) + c * u * v) * dx
    if is_conservative:
        a += ufl.dot(b, n) * u * v * ds(tuple(sides_of(dim))) - u * ufl.dot(b, ufl.grad(v)) * dx
    else:
        a += ufl.dot(b, ufl.grad(u)) * v * dx
    for sides, coefficient, value in conditions:
        for tag in sides:
            if coefficient is None:
                given = symbolic(value, tag, space)
                place = [space] * isinstance(given, fem.Constant)
                dofs = dirichlet_dofs(space, sides_of(dim)[tag])
                bcs.append(fem.dirichletbc(given, dofs, *place))
            elif coefficient != 0:
                a += symbolic(coefficient, tag) * u * v * ds(tag)
    return a, bcs


class Reference:
    """Solves s ∂ₜu − div(κ∇u) + b·∇u + cu = f, with the present values of all Constants."""

    def __init__(self, space, coefficients, conditions, has_supg, is_conservative):
        self.space, self.coefficients, self.conditions = space, coefficients, conditions
        domain, dim = space.mesh, space.mesh.topology.dim
        self.sides, self.nodes = sides_of(dim), space.tabulate_dof_coordinates().T
        shapes = dict.fromkeys(["diffusion", "reaction", "decay", "capacity", "source"], ())
        shapes |= {"velocity": (dim,), "robin": (2 * dim,), "flux": (2 * dim,)}
        self.cellwise = {
            name: fem.Function(fem.functionspace(domain, ("DG", 0, shape)))
            for name, shape in shapes.items()
        }
        kappa, c, decay, s, f, b, robin, flux = self.cellwise.values()
        self.past, self.walls, self.points = (fem.Function(space) for _ in range(3))
        self.weight, supg, conservative = (
            fem.Constant(domain, float(each)) for each in (0, has_supg, is_conservative)
        )

        u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(domain)
        dx, tags = ufl.dx(degree=2 * space.ufl_element().degree), tag_facets(domain, self.sides)
        ds = ufl.Measure("ds", domain, tuple(self.sides), dx.metadata(), tags)
        on_side = ufl.as_vector([ufl.max_value(sign * each, 0) for each in n for sign in (-1, 1)])
        du, dv = ufl.dot(b, ufl.grad(u)), ufl.dot(b, ufl.grad(v))
        upwind = supg * supg_parameter(domain, kappa, b) * dv
        a = kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx
        a += ((1 - conservative) * du * v - conservative * u * dv + du * upwind) * dx
        a += (c + decay + self.weight * s) * u * (v + upwind) * dx
        a += (ufl.dot(robin, on_side) + conservative * ufl.dot(b, n)) * u * v * ds
        load = (f + s * self.past) * (v + upwind) * dx + ufl.dot(flux, on_side) * v * ds
        load += self.points * v * ufl.dP

        fixed = [tag for each in conditions if each.coefficient is None for tag in each.sides]
        self.fixed = {tag: dirichlet_dofs(space, self.sides[tag]) for tag in fixed}
        self.solver = LinearProblem(
            a,
            load,
            bcs=[fem.dirichletbc(self.walls, dofs) for dofs in self.fixed.values()],
            petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
            petsc_options_prefix="reference_",
        )

    def solve(self, f, weight=0, past=0, capacity=1, decay=0):
        """Return the dofs of the solution for ∂ₜu = weight · u − past."""
        self.weight.value, self.past.x.array[:], self.points.x.array[:] = weight, past, 0
        if isinstance(f, Point):
            self.points.x.array[self.node_at(f.place)], f = f.strength.value, 0
        x = own_midpoints(self.space.mesh).T
        given = self.coefficients | {"source": f, "capacity": capacity, "decay": decay}
        values = {name: evaluate(value, x) for name, value in given.items()}
        values["robin"], values["flux"] = np.zeros((2, len(self.sides), x.shape[1]))
        for sides, coefficient, value in self.conditions:
            for tag in sides:
                if coefficient is None:
                    dofs = self.fixed[tag]
                    self.walls.x.array[dofs] = evaluate(value, self.nodes[:, dofs], tag)
                else:
                    values["robin"][tag - 1] = evaluate(coefficient, x, tag)
                    values["flux"][tag - 1] = evaluate(value, x, tag)
        for name, function in self.cellwise.items():
            cells = function.function_space.dofmap.list[:, 0]
            function.x.array.reshape(len(cells), -1)[cells] = np.atleast_2d(values[name]).T
        return self.solver.solve().x.array.copy()

    def run(self, f, steps, initial, scheme, capacity, reaction):
        """Yield the solution after each of these steps; the first is one of Euler."""
        u, before, rate, last = evaluate(initial, self.nodes), None, None, None
        for dt in steps:
            if scheme == "euler" or last is None:
                weight, past = 1 / dt, u / dt
            elif scheme == "crank_nicolson":
                weight, past = 2 / dt, 2 * u / dt + rate
            else:
                ratio = dt / last
                weight = (1 + 2 * ratio) / (1 + ratio) / dt
                past = ((1 + ratio) * u - ratio**2 / (1 + ratio) * before) / dt
            before, u, last = u, self.solve(f, weight, past, capacity, reaction), dt
            rate = weight * u - past
            yield u

    def node_at(self, place):
        return np.isclose(self.nodes[: len(place)].T, place).all(axis=1)

    def function(self, dofs):
        u = fem.Function(self.space)
        u.x.array[:] = dofs
        return u

    def outputs(self, dofs, place):
        """Return the value at a vertex, and the integral."""
        value = max(MPI.COMM_WORLD.allgather(dofs[self.node_at(place)].max(initial=-np.inf)))
        return np.array([value, integrate(self.function(dofs) * ufl.dx)])

    def l2(self, dofs):
        return np.sqrt(integrate(self.function(dofs) ** 2 * ufl.dx))

    def h1(self, dofs):
        """Return the seminorm, in which a tenth of the size over the diameter counts too."""
        u = self.function(dofs)
        return np.sqrt(integrate((ufl.grad(u) ** 2 + u**2 / (100 * len(ufl.grad(u)))) * ufl.dx))
