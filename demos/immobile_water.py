"""A plume among 40 grains, in a soil whose dead-end pores hold water that stands still.

    ∂ₜu − ε Δu + b·∇u + α (u − w) = f,   ∂ₜw + α (w − u) + k w = 0

The system of two is one UFL form. The still water takes the solute up, and gives it a long tail.
"""

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import dot, dx, grad

import slod_fenicsx as slod

from _common import create_parser, report
from _domains import MUMPS, dofs_at, holes, potential_flow

options = create_parser(__doc__).parse_args()
domain = holes({"full": 0.004, "small": 0.008, "tiny": 0.02}[options.size])
EPS, EXCHANGE, DECAY, DT = 4e-3, 2.0, 0.5, 0.02

V = fem.functionspace(domain, basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2))
(u, w), (v, z) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
a = (EPS * dot(grad(u), grad(v)) + dot(potential_flow(domain), grad(u)) * v) * dx
a += (EXCHANGE * (u - w) * (v - z) + DECAY * w * z) * dx
x, y = ufl.SpatialCoordinate(domain)
L = 10 * ufl.exp(-((x - 0.2) ** 2 + (y - 0.5) ** 2) / 0.02) * v * dx
bcs = [fem.dirichletbc(0.0, dofs_at(V.sub(0), 0), V.sub(0))]  # Clean water flows in.

problem = slod.VariationalProblem(a, bcs)
space = slod.create_space(problem, degree=2)

# The source runs until the plume is steady. Then it stops, and clean water flushes the soil.
steady = space.solve(L)
stepper = space.create_stepper(DT, steady, scheme="euler")
stepper.advance_to(50 * DT)
flushed = stepper.solution()

# The same in plain DOLFINx.
plain = {"bcs": bcs, "petsc_options": MUMPS}
fine_steady = LinearProblem(a, L, **plain, petsc_options_prefix="steady_").solve()
fine_flushed = fine_steady.copy()
mass = dot(ufl.TrialFunction(V), ufl.TestFunction(V)) / DT * dx
step = LinearProblem(
    a + mass, ufl.action(mass, fine_flushed), **plain, petsc_options_prefix="step_"
)
for _ in range(50):
    fine_flushed.x.array[:] = step.solve().x.array

rows, fields = [], {}
for name, ours, fine in ("steady", steady, fine_steady), ("flushed", flushed, fine_flushed):
    error, size = slod.compute_errors(problem, ours, fine), slod.compute_norms(problem, fine)
    rows.append({"state": name, "l2_norm": size.l2, "l2_error_to_fine": error.l2 / size.l2})
    fields |= {
        f"{name}, {part}": ours.sub(i).collapse() for i, part in enumerate(["moving", "still"])
    }
report(options.output / "immobile_water.csv", rows)
slod.plot.fields(fields, options.output / "immobile_water.png")
