"""Waves from a small source, scattered by 40 holes in a rough medium.

    −div(κ∇u) − k² u = f,   with κ∂ₙu = i k u on the outer walls.

The real and the imaginary part form a real system of two. One space serves every source.
"""

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dot, dx, grad, inner

import slod_fenicsx as slod

from _common import create_parser, report
from _domains import MUMPS, holes, rough

options = create_parser(__doc__).parse_args()
h, k = {"full": (0.004, 35), "small": (0.007, 25), "tiny": (0.02, 12)}[options.size]
domain = holes(h)
walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499)
outer = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, walls, 1))(1)

V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
a = (ufl.sqrt(rough(domain)) * inner(grad(u), grad(v)) - k**2 * dot(u, v)) * dx(degree=2)
a += k * (u[1] * v[0] - u[0] * v[1]) * outer
place = fem.Constant(domain, (0.0, 0.0))
L = 1e3 * ufl.exp(-dot(x - place, x - place) / 0.07**2) * v[0] * dx(degree=4)

problem = slod.VariationalProblem(a)
space = slod.create_space(problem, degree=2)
plain = LinearProblem(a, L, petsc_options=MUMPS, petsc_options_prefix="waves_")

rows, fields = [], {}
for place.value in (0.2, 0.5), (0.5, 0.5), (0.8, 0.2):
    ours, fine, name = space.solve(L), plain.solve(), "{} {}".format(*place.value)
    error = slod.compute_errors(problem, ours, fine).h1 / slod.compute_norms(problem, fine).h1
    rows.append(
        {"source_at": name, "h1_error_to_fine": error, "estimate": space.estimate_error(L).total}
    )
    fields[f"Re u, source at {name}"] = ours.sub(0).collapse()
report(options.output / "scattering.csv", rows)
slod.plot.fields(fields, options.output / "scattering.png", cmap="RdBu_r")
