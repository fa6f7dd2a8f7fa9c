"""Problems as DOLFINx scripts state them: each gives a, L and the conditions on a mesh."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import avg, dot, dS, ds, dx, grad, inner, jump

from helpers import (
    create_box,
    dirichlet_dofs,
    distort,
    facets_where,
    side,
    tag_cells,
    tag_facets,
)


def create_domain(cell_type="triangle", n=32, **more):
    domain = create_box(cell_type, n, **more)
    x = domain.geometry.x[:, : domain.topology.dim]
    x[:] = distort(x) ** 1.2
    return domain


def arguments(domain, element):
    V = fem.functionspace(domain, element)
    x = ufl.SpatialCoordinate(domain)
    b = ufl.as_vector([1, 0.5 * ufl.sin(3 * x[0]) * ufl.sin(ufl.pi * x[len(x) - 1]), 0][: len(x)])
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), b, ufl.cos(2 * x[0] + 3 * x[len(x) - 1])


def inlet(V, value=0.0):
    return [fem.dirichletbc(value, dirichlet_dofs(V, side(0, 0)), V)]


def convection(domain, degree=1):
    V, u, v, b, f = arguments(domain, ("Lagrange", degree))
    eps = fem.Constant(domain, 0.03)
    return (eps * dot(grad(u), grad(v)) + dot(b, grad(u)) * v) * dx, f * v * dx, inlet(V)


def quadratic(domain):
    return convection(domain, 2)


def own_supg(domain):
    V, u, v, b, f = arguments(domain, ("Lagrange", 1))
    test = v + ufl.CellDiameter(domain) / 8 * dot(b, grad(v))
    return (1e-2 * dot(grad(u), grad(v)) + dot(b, grad(u)) * test) * dx, f * test * dx, inlet(V)


def subdomains(domain):
    """A contrast by tags, a Robin wall, data at the inlet, and a value on interior dofs."""
    V, u, v, b, f = arguments(domain, ("Lagrange", 1))
    parts = dx(subdomain_data=tag_cells(domain, lambda x: 1 + (x[0] > 0.5)))
    wall = ds(subdomain_data=tag_facets(domain, {3: side(1, 0)}))(3)
    a = sum(eps * dot(grad(u), grad(v)) * parts(tag) for tag, eps in ((1, 0.03), (2, 1)))
    profile = fem.Function(V)
    profile.interpolate(lambda x: 1 + np.sin(3 * x[1]))
    spot = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0] - 0.7, x[1] - 0.6) < 0.05)
    bcs = [fem.dirichletbc(profile, dirichlet_dofs(V, side(0, 0))), fem.dirichletbc(2.0, spot, V)]
    return a + dot(b, grad(u)) * v * parts + 2 * u * v * wall, f * v * dx, bcs


def gradient_jumps(domain):
    a, load, bcs = convection(domain)
    (v, u), n, h = a.arguments(), ufl.FacetNormal(domain), ufl.CellDiameter(domain)
    return a + 0.01 * avg(h) ** 2 * jump(grad(u), n) * jump(grad(v), n) * dS, load, bcs


def upwind(domain, degree=1):
    _, u, v, b, f = arguments(domain, ("DG", degree))
    n, h = ufl.FacetNormal(domain), ufl.CellDiameter(domain)
    out = ufl.max_value(dot(b, n), 0) * u
    a = -u * dot(b, grad(v)) * dx + jump(out) * jump(v) * dS + out * v * ds
    a += 0.03 * (10 if degree else 1) / avg(h) * jump(u) * jump(v) * dS + u * v * dx
    if degree:
        a += 0.03 * dot(grad(u), grad(v)) * dx
        a -= 0.03 * (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * dS
    return a, f * v * dx, []


def finite_volumes(domain):
    return upwind(domain, 0)


def immobile_water(domain):
    """Two species, of which the second stands still and has elements of its own."""
    cell = domain.basix_cell()
    element = basix.ufl.mixed_element(
        [basix.ufl.element("P", cell, 1), basix.ufl.element("DG", cell, 0)]
    )
    V, u, v, b, f = arguments(domain, element)
    a = 0.03 * dot(grad(u[0]), grad(v[0])) + dot(b, grad(u[0])) * v[0]
    a += 2 * (u[0] - u[1]) * (v[0] - v[1]) + u[1] * v[1]
    dofs = fem.locate_dofs_topological(
        V.sub(0), domain.topology.dim - 1, facets_where(domain, side(0, 0))
    )
    return a * dx, f * v[0] * dx, [fem.dirichletbc(0.5, dofs, V.sub(0))]


def elasticity(domain):
    V, u, v, b, f = arguments(domain, ("Lagrange", 1, (domain.topology.dim,)))
    a = (2 + f) * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + ufl.div(u) * ufl.div(v)
    return a * dx, f * dot(b, v) * dx, inlet(V, np.zeros(len(b)))


def waves(domain):
    """Helmholtz' equation with an absorbing boundary, as a real system of two."""
    _, u, v, _, f = arguments(domain, ("Lagrange", 1, (2,)))
    a = (inner(grad(u), grad(v)) - 8**2 * dot(u, v)) * dx + 8 * (u[1] * v[0] - u[0] * v[1]) * ds
    return a, f * v[0] * dx, []


FORMS = [convection, quadratic, own_supg, subdomains, gradient_jumps, upwind, finite_volumes]
FORMS += [immobile_water, elasticity, waves]
