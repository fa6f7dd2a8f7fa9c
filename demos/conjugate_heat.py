"""Water cools three chips under metal fins. A plain DOLFINx script, and then the two SLOD lines.

The chips' powers and the inlet's temperature may then change, at the cost of a coarse solve.
"""

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dot, grad, inner

import slod_fenicsx as slod

from _common import create_parser, report, timed

options = create_parser(__doc__).parse_args()
h = {"full": 0.006, "small": 0.012, "tiny": 0.03}[options.size]
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
WATER, METAL, CHIPS = 1, 2, (0.75, 1.5, 2.25)

# The mesh: a channel over a metal plate, with a round fin over each chip.
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if MPI.COMM_WORLD.rank == 0:
    occ = gmsh.model.occ
    fins = [(2, occ.addDisk(x, 0.3, 0, 0.25, 0.25)) for x in CHIPS]
    metal, _ = occ.fuse([(2, occ.addRectangle(0, 0, 0, 3, 0.3))], fins)
    parts, (_, solids) = occ.fragment([(2, occ.addRectangle(0, 0, 0, 3, 1))], metal)
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in set(parts) - set(solids)], WATER)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in solids], METAL)
    gmsh.option.setNumber("Mesh.MeshSizeMax", h)
    gmsh.model.mesh.generate(2)
data = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
gmsh.finalize()
domain, dx = data.mesh, ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
domain.topology.create_connectivity(2, 2)
inlet = mesh.locate_entities_boundary(domain, 1, lambda x: (x[0] < 1e-9) & (x[1] > 0.3 - 1e-9))
lid = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] > 1 - 1e-9)

# Stokes flow, by Taylor–Hood elements. In the metal the velocity and the pressure are 0.
pair = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
W = fem.functionspace(domain, basix.ufl.mixed_element(pair))
(w, p), (z, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
U, _ = W.sub(0).collapse()
parabola, still = fem.Function(U), fem.Function(U)
parabola.interpolate(lambda x: [(x[1] - 0.3) * (1 - x[1]) / 0.35**2, 0 * x[0]])
walls = [
    fem.dirichletbc(value, fem.locate_dofs_topological((W.sub(0), U), dim, where), W.sub(0))
    for value, dim, where in [
        (parabola, 1, inlet),
        (still, 1, lid),
        (still, 2, data.cell_tags.find(METAL)),
    ]
]
stokes = (inner(grad(w), grad(z)) - p * div(z) - q * div(w)) * dx(WATER) - 1e-8 * p * q * dx(METAL)
flow = LinearProblem(
    stokes, dot(still, z) * dx, bcs=walls, petsc_options=MUMPS, petsc_options_prefix="flow_"
)
velocity = flow.solve().sub(0).collapse()

# Heat. The metal conducts 100 times as well as the water.
V = fem.functionspace(domain, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
powers, cold = fem.Constant(domain, (1.0, 1.0, 1.0)), fem.Constant(domain, 20.0)
chips = [ufl.exp(-((x[0] - each) ** 2 + x[1] ** 2) / 0.04) for each in CHIPS]
a = (3e-3 * dot(grad(u), grad(v)) + dot(velocity, grad(u)) * v) * dx(WATER)
a += 0.3 * dot(grad(u), grad(v)) * dx(METAL)
L = 50 * dot(powers, ufl.as_vector(chips)) * v * dx(METAL)
bcs = [fem.dirichletbc(cold, fem.locate_dofs_topological(V, 1, inlet), V)]
heat = LinearProblem(a, L, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="heat_")

# The two lines.
space = slod.create_space(slod.VariationalProblem(a, bcs), degree=2)
temperature = space.solve(L)

rows = []
for powers.value, cold.value in [((1, 1, 1), 20), ((0, 0, 3), 20), ((2, 0.5, 0.5), 15)]:
    (temperature, ours), (reference, plain) = timed(space.solve, L), timed(heat.solve)
    error = slod.compute_errors(space.problem, temperature, reference).h1
    rows.append(
        {
            "powers": " ".join(map(str, powers.value)),
            "inlet": float(cold.value),
            "peak": MPI.COMM_WORLD.allreduce(np.max(temperature.x.array), MPI.MAX),
            "h1_error_to_fine": error / slod.compute_norms(space.problem, reference).h1,
            "estimate": space.estimate_error(L).total,
            "slod_seconds": ours,
            "dolfinx_seconds": plain,
        }
    )
report(options.output / "conjugate_heat.csv", rows)
slod.write_vtk(options.output / "conjugate_heat.pvd", temperature, velocity)
slod.plot.field(temperature, options.output / "conjugate_heat.png", cmap="inferno")
