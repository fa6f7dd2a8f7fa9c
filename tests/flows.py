"""Flows and meshes that are hard for a local method."""

import ufl
from dolfinx import mesh

import slod_fenicsx as slod

from helpers import OBLIQUE, WORLD, create_pair


def create_flow(meshes, name, diffusion, **arguments):
    x, y = ufl.SpatialCoordinate(meshes.fine)
    velocity = {
        "oblique": OBLIQUE,
        "along the mesh": (1, 0),
        "rotating": (-y, x),
        "closed": (8 * (2 * y - 1) * x * (1 - x), -8 * (2 * x - 1) * y * (1 - y)),
    }[name]
    return slod.ConvectionDiffusion(meshes, diffusion=diffusion, velocity=velocity, **arguments)


def smooth_source(meshes):
    x = ufl.SpatialCoordinate(meshes.fine)
    return ufl.sin(ufl.pi * x[0]) * ufl.cos(ufl.pi * x[1])


def gaussian(meshes, centre, deviation):
    """Return a Gaussian source of unit mass."""
    offset = ufl.SpatialCoordinate(meshes.fine) - ufl.as_vector(centre)
    return ufl.exp(-ufl.dot(offset, offset) / (2 * deviation**2)) / (2 * ufl.pi * deviation**2)


def create_thin_channel(cells):
    """A mixer of 10 mm by 0.1 mm, with two streams at its inlet."""
    coarse = mesh.create_rectangle(
        WORLD, [(0, 0), (1e-2, 1e-4)], cells, mesh.CellType.quadrilateral
    )
    meshes = slod.create_mesh_pair(coarse, 3)
    y = ufl.SpatialCoordinate(meshes.fine)[1] / 1e-4
    inlet = slod.Dirichlet(lambda x: x[0] < 1e-12, (1 + ufl.tanh(10 * y - 5)) / 2)
    velocity = (6e-3 * y * (1 - y), 0)
    return slod.ConvectionDiffusion(meshes, diffusion=1e-10, velocity=velocity, boundary=[inlet])


def create_graded_wall():
    """A shear flow along a hot wall, toward which the cells are graded."""

    def grade(x):
        x[:, 1] = 0.2 * (1.3 ** (14 * x[:, 1]) - 1) / (1.3**14 - 1)
        return x

    meshes = create_pair(n=14, move=grade)
    boundary = [slod.Dirichlet(lambda x: x[0] < 1e-9, 0), slod.Dirichlet(lambda x: x[1] < 1e-9, 1)]
    velocity = (ufl.SpatialCoordinate(meshes.fine)[1], 0)
    return slod.ConvectionDiffusion(meshes, diffusion=1e-5, velocity=velocity, boundary=boundary)
