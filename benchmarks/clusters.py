"""Measure the errors of users' own forms on clusters of Gmsh meshes. It takes three minutes.

Each has about 20,000 unknowns and the source cos(2x + 3y); or no source, and sin² πy at the inlet.
"""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, dot, dS, ds, dx, grad, inner, jump

import slod_fenicsx as slod

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import _domains
from _domains import dofs_at, potential_flow, rough
from run import print_table

# Returns a, and the load for a source and for a value at the inlet, given u, v and the velocity.
Form = Callable[[Any, Any, Any], tuple[ufl.Form, Callable[[Any, Any], ufl.Form]]]


def galerkin(eps: float, penalty: float = 0) -> Form:
    """Convection and diffusion, with any penalty on the gradient's jumps."""

    def define(u: Any, v: Any, b: Any) -> Any:
        a = (eps * dot(grad(u), grad(v)) + dot(b, grad(u)) * v) * dx
        domain = u.ufl_function_space().mesh
        if penalty:
            a += (
                penalty
                * avg(ufl.CellDiameter(domain)) ** 2
                * dot(jump(grad(u)), jump(grad(v)))
                * dS
            )
        return a, lambda f, _: f * v * dx

    return define


def supg(u: Any, v: Any, b: Any) -> Any:
    """The same at ε = 1e-4, with a plain SUPG."""
    tau = ufl.CellDiameter(u.ufl_function_space().mesh) / (2 * ufl.sqrt(dot(b, b)) + 1e-9)
    test = v + tau * dot(b, grad(v))
    return (1e-4 * dot(grad(u), grad(v)) + dot(b, grad(u)) * test) * dx, lambda f, _: f * test * dx


def upwind(u: Any, v: Any, b: Any) -> Any:
    """The same at ε = 2e-3, with upwinding and interior penalties. The inlet's value is weak."""
    domain, eps = u.ufl_function_space().mesh, 2e-3
    n, h = ufl.FacetNormal(domain), ufl.CellDiameter(domain)
    entering, flux = -ufl.min_value(dot(b, n), 0), dot(avg(b), n("+"))
    inlet = entering * ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 1e-9, 1, 0)
    a = (eps * dot(grad(u), grad(v)) + dot(b, grad(u)) * v) * dx + inlet * u * v * ds
    a += (-flux * jump(u) * avg(v) + (abs(flux) / 2 + 10 * eps / avg(h)) * jump(u) * jump(v)) * dS
    a -= eps * (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * dS
    return a, lambda f, g: f * v * dx + inlet * g * v * ds


def immobile(u: Any, v: Any, b: Any) -> Any:
    """Two species at ε = 4e-3, of which one stands still and decays."""
    a = 4e-3 * dot(grad(u[0]), grad(v[0])) + dot(b, grad(u[0])) * v[0]
    return (a + (u[0] - u[1]) * (v[0] - v[1]) + u[1] * v[1]) * dx, lambda f, _: f * v[0] * dx


def diffusion(u: Any, v: Any, _: Any) -> Any:
    """Rough diffusion, or for a vector rough elasticity."""
    energy = inner(grad(u), grad(v))
    if u.ufl_shape:
        energy = 2 * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + ufl.div(u) * ufl.div(v)
    first = v[0] if u.ufl_shape else v
    return rough(u.ufl_function_space().mesh) * energy * dx(degree=2), lambda f, _: f * first * dx


def helmholtz(u: Any, v: Any, _: Any) -> Any:
    """Waves at k = 25 with absorbing walls, as a real system of two."""
    a = (inner(grad(u), grad(v)) - 25**2 * dot(u, v)) * dx + 25 * (u[1] * v[0] - u[0] * v[1]) * ds
    return a, lambda f, _: f * v[0] * dx


def cases() -> Iterator[tuple[str, mesh.Mesh, Any, tuple, Form, int]]:
    """Yield a name, a mesh, a velocity, an element, a form and the number of clusters."""
    scalar, pair = ("Lagrange", 1), ("Lagrange", 1, (2,))
    x, y = ufl.SpatialCoordinate(square := _domains.square(0.007))
    yield "rotating flow, ε = 2⁻⁷", square, ufl.as_vector([-y, x]), scalar, galerkin(2**-7), 100
    holes, sparse_holes = _domains.holes(0.007), _domains.holes(0.0095)
    yield "40 holes, ε = 4e-3", holes, potential_flow(holes), scalar, galerkin(4e-3), 100
    pipes = [
        (each, potential_flow(each, 2))
        for each in map(_domains.pipe, (0.0135, 0.027, 0.033, 0.018))
    ]
    yield "a pipe, ε = 4e-3", *pipes[0], scalar, galerkin(4e-3), 100
    yield "quadratic elements", *pipes[1], ("Lagrange", 2), galerkin(4e-3), 100
    yield "a penalty on jumps, ε = 2e-3", *pipes[0], scalar, galerkin(2e-3, 0.01), 100
    yield "upwind DG, ε = 2e-3", *pipes[2], ("DG", 1), upwind, 64
    yield "SUPG, ε = 1e-4", *pipes[0], scalar, supg, 100
    yield "immobile water", *pipes[3], pair, immobile, 100
    yield "rough diffusion", holes, None, scalar, diffusion, 100
    yield "rough elasticity", sparse_holes, None, pair, diffusion, 100
    yield "Helmholtz, k = 25", sparse_holes, None, pair, helmholtz, 100
    rod = _domains.rod(0.037)
    yield "a rod in 3D, ε = 2e-2", rod, potential_flow(rod), scalar, galerkin(2e-2), 32


def measure(name: str, domain: mesh.Mesh, b: Any, element: tuple, form: Form, count: int) -> dict:
    """Return the errors against the fine solution, for the source and for the inlet."""
    V, x = fem.functionspace(domain, element), ufl.SpatialCoordinate(domain)
    a, load_of = form(ufl.TrialFunction(V), ufl.TestFunction(V), b)
    given, (f, g) = fem.Function(V), (fem.Constant(domain, each) for each in (1.0, 0.0))
    walls = dofs_at(V, 0)
    if name.startswith("rotating"):  # It enters through two walls.
        walls = fem.locate_dofs_geometrical(
            V, lambda x: (abs(x[:2] - 0.5) > 0.5 - 1e-9).any(axis=0)
        )
    bcs = [] if element[0] == "DG" else [fem.dirichletbc(given, walls)]
    problem = slod.VariationalProblem(a, bcs, meshes=slod.cluster_mesh(domain, count))
    space = slod.create_space(problem, degree=2)
    load = load_of(f * ufl.cos(2 * x[0] + 3 * x[1]), g * ufl.sin(ufl.pi * x[1]) ** 2)
    row = {"problem": name, "unknowns": len(given.x.array)}
    for label, f.value, g.value in ("source", 1, 0), ("inlet", 0, 1):
        profile = g.value * np.sin(np.pi * V.tabulate_dof_coordinates()[:, 1]) ** 2
        profile *= V.tabulate_dof_coordinates()[:, 0] < 1e-9
        given.x.array.reshape(len(profile), -1)[:, 0] = profile
        reference = problem.solve_fine(load)
        errors = [
            slod.compute_errors(problem, space.solve(load, tolerance=each), reference).h1
            / slod.compute_norms(problem, reference).h1
            for each in (None, 1e-8)
        ]
        row[label] = f"{errors[0]:.1e} ({space.estimate_error(load).total:.1e})"
        row[f"{label}, to 1e-8"] = f"{errors[1]:.0e}"
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore", slod.AccuracyWarning)
    logging.getLogger("slod_fenicsx").setLevel(logging.ERROR)
    wanted = [each for each in cases() if all(word in each[0] for word in sys.argv[1:])]
    print_table("Relative H¹ error (and estimate)", [measure(*each) for each in wanted])
