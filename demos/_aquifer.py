"""A rough aquifer: Darcy flow through a log-normal conductivity on the unit square.

On n × n cells, white noise is smoothed by a periodic Gaussian filter of 2 cells, and scaled to the
standard deviation 1.5. That is log k. The stream function solves div(∇ψ / k) = 0 in bilinear
elements, and b = (∂ψ/∂y, −∂ψ/∂x) has no divergence.
"""

import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import ndimage, sparse
from scipy.sparse import linalg

# The stiffness matrix of a bilinear square.
STIFFNESS = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6


@functools.cache
def solve_streams(n: int, seed: int = 0) -> np.ndarray:
    """Return ψ at the nodes, for ψ = y and for ψ = −x on the walls; shape (2, n + 1, n + 1)."""
    noise = np.random.default_rng(seed).standard_normal((n, n))
    noise = ndimage.gaussian_filter(noise, 2, mode="wrap")
    conductivity = np.exp(1.5 * noise / noise.std())
    nodes = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    cells = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[:-1, 1:], nodes[1:, 1:]], axis=-1)
    places = (cells.repeat(4, axis=2).ravel(), np.tile(cells, 4).ravel())
    matrix = sparse.csr_array(((STIFFNESS / conductivity.reshape(-1, 1, 1)).ravel(), places))
    (x, y), inner = np.mgrid[0 : n + 1, 0 : n + 1] / n, nodes[1:-1, 1:-1].ravel()
    streams = np.column_stack([y.ravel(), -x.ravel()])
    streams[inner] = 0
    factors = linalg.splu(matrix[inner][:, inner].tocsc(), "MMD_AT_PLUS_A")
    streams[inner] = factors.solve(-(matrix @ streams)[inner])
    return streams.T.reshape(2, n + 1, n + 1)


def create_flows(domain: mesh.Mesh, n: int, seed: int = 0) -> list[Any]:
    """Return the flows with the means (1, 0) and (0, 1), on squares that resolve the medium."""
    space, flows = fem.functionspace(domain, ("Lagrange", 1)), []
    places = n * space.tabulate_dof_coordinates().T[:2]
    for values in solve_streams(n, seed):
        stream = fem.Function(space)
        stream.x.array[:] = ndimage.map_coordinates(values, places, order=1, mode="nearest")
        flows.append(ufl.as_vector([stream.dx(1), -stream.dx(0)]))
    return flows


def spill(domain: mesh.Mesh) -> Any:
    """Return a Gaussian of height 1 and standard deviation 0.06, at (0.25, 0.5)."""
    x, y = ufl.SpatialCoordinate(domain)
    return ufl.exp(-((x - 0.25) ** 2 + (y - 0.5) ** 2) / (2 * 0.06**2))
