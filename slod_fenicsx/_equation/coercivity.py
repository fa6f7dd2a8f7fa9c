"""Deciding from the coefficients whether the operator is coercive.

With α the Robin coefficient, integration by parts gives

    a(u, u) = ∫ κ|∇u|² + w(u²),    w(φ) = ∫ cφ + ½ b·∇φ + ∫ αφ ds.

The conservative form has −½ b·∇φ, and α + b·n in place of α. So w is negative at an inflow with no
value, for a negative reaction, and where the flow converges (or, in the plain form, diverges).
The test is whether ¾ ∫ κ|∇u|² + w(u²) is positive for the coarse hat functions, both terms lumped.
"""

import basix
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from .._meshes.nested import NestedMeshes
from .._support.parallel import total
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Bools, Floats
from .samples import Coefficients


def is_coercive(
    meshes: NestedMeshes,
    coefficients: Coefficients,
    fixed: Bools,
    facet_terms: Floats,
    diffusion: Floats,
) -> bool:
    """Make that test. Collective.

    Args:
        meshes: The meshes.
        coefficients: The problem's.
        fixed: The own cells' skeleton nodes that have a Dirichlet value.
        facet_terms: The row sums of the facet terms at these nodes.
        diffusion: Each coarse cell's harmonic mean of κ in its weakest direction.
    """
    topology, template = meshes.topology, meshes.template
    own, count = topology.own, int(topology.vertices.max()) + 1
    least_reaction = coefficients.reduce("reaction", np.asarray, lambda c: c.min(axis=(1, 2)))
    shares = (-0.5 if coefficients.conservative else 0.5) * _convect_hats(meshes, coefficients)
    shares += least_reaction * topology.volumes[own, None] / template.num_vertices
    shares += facet_terms @ template.hats[: template.num_skeleton]
    w, held = (
        total(meshes.comm, np.bincount(topology.vertices[own].ravel(), each.ravel(), count))
        for each in (shares, fixed[:, : template.num_vertices])
    )

    edges = np.array([each for each in template.entities if len(each) == 2])
    squares = np.square(np.diff(topology.corners[:, edges], axis=2)).sum(axis=(2, 3))
    conductances = (diffusion * topology.volumes)[:, None] * template.dim / len(edges) / squares
    first, second = topology.vertices[:, edges].reshape(-1, 2).T
    links = sparse.csr_array((0.75 * conductances.ravel(), (first, second)), shape=(count, count))
    links = links + links.T
    scales, free = links.sum(axis=1), held == 0
    matrix = sparse.csc_array((sparse.diags_array(scales + w) - links)[free][:, free])
    # With no positive entry off its diagonal, a matrix is positive definite if and only if it
    # answers a positive load with a positive solution. If that is huge, rounding has decided.
    try:
        solution = linalg.splu(matrix).solve(scales[free]) if free.any() else np.ones(1)
    except RuntimeError:
        return False
    return bool(((solution > 0) & (solution < 1 / NEGLIGIBLE)).all())


def _convect_hats(meshes: NestedMeshes, coefficients: Coefficients) -> Floats:
    """Return ∫ b·∇φ on each own cell for the hat function φ of each vertex."""
    topology, template = meshes.topology, meshes.template
    own, dim = topology.own, template.dim
    points = template.hats_at(coefficients.points) @ template.points[template.corners]
    weights = np.tile(coefficients.weights / len(template.cells), len(template.cells))
    # The gradient of a hat times the Jacobian's determinant is a polynomial of degree below 3 in
    # each variable, so the Legendre moments of b up to that degree are all that it takes.
    *_, samples, tests = template.quadrature(4)
    kind = basix.PolynomialType.legendre
    at_samples, at_points = (
        basix.tabulate_polynomials(kind, template.cell_type, 2, np.ascontiguousarray(each))
        for each in (samples, points.reshape(-1, dim))
    )
    rule = (at_samples * tests).T @ at_points * weights
    velocity, moments = coefficients.values("velocity"), np.empty((len(own), len(samples), dim))
    if "velocity" in coefficients.uniform:
        moments[:] = rule.sum(axis=1)[:, None] * coefficients.uniform["velocity"]
    else:
        moments[:] = rule @ velocity.reshape(len(own), len(weights), dim)
    slopes = template.slopes_at(np.asarray(samples))
    jacobians = slopes @ topology.corners[own, None]
    determinants = np.abs(np.linalg.det(jacobians))[..., None, None]
    gradients = tests.sum() * determinants * np.linalg.solve(jacobians, slopes)
    return np.einsum("cqd,cqdv->cv", moments, gradients)
