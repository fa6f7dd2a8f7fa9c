"""The Stokes flow past two obstacles, in which two demos release a pollutant."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import MeshData

import slod_fenicsx as slod

from _channel import INLET, OBSTACLES, WALLS, create_channel
from _common import comm

LENGTH, DISCS = 3, [(1.1, 0.35, 0.16), (1.9, 0.66, 0.16)]
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def create_river(size: float, refinements: int) -> slod.ConvectionDiffusion:
    """Return the transport problem, with clean water at the inlet."""
    data = create_channel(comm, (0, 0), (LENGTH, 1), DISCS, size)
    return slod.ConvectionDiffusion(
        slod.create_mesh_pair(data.mesh, refinements, facet_tags=data.facet_tags),
        diffusion=1e-2,
        velocity=solve_stokes(data),
        boundary=[slod.Dirichlet(INLET, 0)],
        # The fine mesh resolves the plumes, and so a source's load is plainly ∫ f v dx.
        stabilization=None,
    )


def solve_stokes(data: MeshData) -> fem.Function:
    """Return the velocity of a Taylor-Hood solve on the coarse mesh, with a parabolic inflow."""
    coarse = data.mesh
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    mixed = fem.functionspace(coarse, basix.ufl.mixed_element([velocity, pressure]))
    velocities, _ = mixed.sub(0).collapse()
    given = fem.Function(velocities)
    given.interpolate(lambda x: [4 * x[1] * (1 - x[1]) * np.isclose(x[0], 0), 0 * x[0]])
    facets = data.facet_tags.indices[np.isin(data.facet_tags.values, [INLET, WALLS, OBSTACLES])]
    dofs = fem.locate_dofs_topological((mixed.sub(0), velocities), 1, facets)

    (u, p), (v, q) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    load = fem.Constant(coarse, 0.0) * q * ufl.dx
    bcs = [fem.dirichletbc(given, dofs, mixed.sub(0))]
    stokes = LinearProblem(a, load, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="stokes_")
    return stokes.solve().sub(0).collapse()
