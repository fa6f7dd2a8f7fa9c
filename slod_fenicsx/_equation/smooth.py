"""The load of a smooth formula in x, by one rule on each coarse cell.

That rule projects f on polynomials, whose loads are the same on all affine cells but for their
volumes. The projection is compared with f at every fine node, so that no narrow feature is missed.
"""

import functools

from mpi4py import MPI

import basix
import numpy as np
from ufl.classes import Expr

from .._meshes.template import Template
from .._meshes.topology import CoarseTopology
from .._support.arrays import batches
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Floats
from .._values.expressions import Formula

# Polynomials of this degree hold a wave as long as eight coarse cells but for a negligible part.
DEGREE = 9


def integrate_smooth(f: Expr, topology: CoarseTopology, rule: int) -> Floats | None:
    """Return the blocks of ∫ f v, as a fine rule of this degree gives them. Collective.

    Return None if f is no formula or not smooth, or if the cells are not affine.
    """
    template, own = topology.template, topology.own
    fine_points = len(template.cells) * len(template.quadrature(rule).points)
    is_cheaper = fine_points > 2 * (DEGREE + 1) ** template.dim
    if not (is_cheaper and topology.is_affine.all() and (formula := Formula(f)).is_analytic):
        return None
    hats, project, at_nodes, loads = _tabulate(template, rule)
    coefficients = np.zeros((len(own), len(loads)))
    peak = misfit = 0.0
    for cells in batches(np.arange(len(own)), formula.size * hats.shape[1]):
        x = np.moveaxis(topology.corners[own[cells]], 2, 0) @ hats
        sampled, nodal = np.hsplit(formula.at(x), [len(project)])
        if not (np.isfinite(sampled).all() and np.isfinite(nodal).all()):
            misfit = np.inf
            break
        coefficients[cells] = sampled @ project
        peak = max(peak, np.abs(nodal).max())
        misfit = max(misfit, np.abs(nodal - coefficients[cells] @ at_nodes).max())
    peak, misfit = (topology.comm.allreduce(each, MPI.MAX) for each in (peak, misfit))
    return (
        topology.volumes[own, None] * coefficients @ loads if misfit < NEGLIGIBLE * peak else None
    )


@functools.lru_cache(maxsize=4)
def _tabulate(template: Template, rule: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Return four matrices that act on rows.

    They take a cell's corners to the coarse rule's points and the nodes, values at those points to
    coefficients, and coefficients to nodal values and to the load on a cell of volume 1.
    """
    *_, points, weights = template.quadrature(2 * DEGREE)
    hats = template.hats_at(np.vstack([points, template.points]))
    project = (_legendre(template, points) * weights).T

    *_, points, weights = template.quadrature(rule)
    tests = template.shape_functions_at(points) * (weights / weights.sum())[:, None]
    loads = np.zeros((project.shape[1], template.num_nodes))
    for cells in batches(np.arange(len(template.cells)), len(points) * len(loads)):
        places = template.hats_at(points) @ template.points[template.corners[cells]]
        values = _legendre(template, places.reshape(-1, template.dim)).reshape(-1, len(points))
        loads += template.sum_to_nodes(
            (values @ tests).reshape(len(loads), -1), template.cells[cells]
        )
    return hats.T.copy(), project, _legendre(template, template.points), loads / len(template.cells)


def _legendre(template: Template, points: Floats) -> Floats:
    """Return the orthonormal polynomials of total degree up to ``DEGREE``, one a row."""
    if template.is_simplex:
        kind = basix.PolynomialType.legendre
        return np.asarray(basix.tabulate_polynomials(kind, template.cell_type, DEGREE, points))
    degrees = np.indices((DEGREE + 1,) * template.dim).reshape(template.dim, -1)
    degrees = degrees[:, degrees.sum(axis=0) <= DEGREE]
    by_axis = np.polynomial.legendre.legvander(2 * points.T - 1, DEGREE).swapaxes(1, 2)
    by_axis = by_axis * np.sqrt(2 * np.arange(DEGREE + 1) + 1)[:, None]
    return functools.reduce(np.multiply, map(np.ndarray.__getitem__, by_axis, degrees))
