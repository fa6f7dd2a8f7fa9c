"""Finding points in the meshes, with the same answer on every rank and in any units."""

from collections.abc import Callable

import numpy as np

from .._support.arrays import batches, groups
from .._support.rounding import HALF_PRECISION, NEGLIGIBLE
from .._support.typing import Floats, Ints
from .template import Template
from .topology import CoarseTopology

# Newton's method is exact in one step on straight cells, and takes a few on distorted ones.
NEWTON_STEPS = 12


def check_points(name: str, points: Floats, dim: int) -> Floats:
    """Return points with ``dim`` coordinates; any further ones must be 0."""
    if points.ndim != 2 or points.shape[1] not in (dim, 3) or points[:, dim:].any():
        raise ValueError(f"{name} must have {dim} coordinates a point, got shape {points.shape}")
    return points[:, :dim]


def locate(topology: CoarseTopology, name: str, points: Floats) -> tuple[Ints, Floats]:
    """Return the first coarse cell that holds each point, and the point's reference coordinates.

    A curved cell is the union of its straight fine cells, and takes its coordinates from them.
    """
    template, is_curved = topology.template, topology.curvature.is_curved
    dim = template.dim
    points = check_points(name, points, dim)
    which, cells = find_candidates(*topology.bounding_boxes, points, NEGLIGIBLE)
    x, straight = points[which], ~is_curved[cells]
    reference = np.empty_like(x)
    reference[straight] = _pull_back(template, topology.corners[cells[straight]], x[straight])
    for rows in groups(cells[~straight]):
        rows = np.flatnonzero(~straight)[rows]
        nodes = topology.node_coordinates(cells[rows[:1]])[0]
        fine, within = _search(template, nodes, x[rows], NEGLIGIBLE * template.divisions)
        places = template.hats_at(within)[:, None] @ template.points[template.corners[fine]]
        reference[rows] = np.where(fine[:, None] < 0, np.nan, places[:, 0])
    cells, reference = _first_inside(template, len(points), which, cells, reference, 2 * NEGLIGIBLE)
    if (cells < 0).any():
        raise ValueError(f"{name} must lie in the domain, got {points[cells < 0][0].tolist()}")
    return cells, reference


def interpolation_weights(template: Template, reference: Floats) -> tuple[Ints, Floats]:
    """Return the nodes around each reference point, and their weights there."""
    cells, within = _search(template, template.points, reference, 1e-4)
    return template.cells[cells], template.shape_functions_at(within)


def _search(
    template: Template, nodes: Floats, points: Floats, margin: float
) -> tuple[Ints, Floats]:
    """Find points among the template's cells, given its nodes' places; -1 is for none."""
    corners = nodes[template.corners.T]
    which, cells = find_candidates(corners.min(axis=0), corners.max(axis=0), points, margin)
    reference = _pull_back(template, nodes[template.corners[cells]], points[which])
    return _first_inside(template, len(points), which, cells, reference, margin)


def find_candidates(low: Floats, high: Floats, points: Floats, margin: float) -> tuple[Ints, Ints]:
    """Return the pairs of a point and a box that holds it, by rising point and then box."""
    low, high = low - margin * (high - low), high + margin * (high - low)
    pairs = [np.empty((2, 0), np.intp)]
    # A sweep along the first axis pairs each box with the points in its slab alone.
    slab = int(len(low) ** (1 - 1 / low.shape[1])) + 1
    for batch in batches(np.argsort(points[:, 0]), slab * low.shape[1]):
        first = np.searchsorted(points[batch, 0], low[:, 0], side="left")
        counts = np.searchsorted(points[batch, 0], high[:, 0], side="right") - first
        cells = np.arange(len(low)).repeat(counts)
        which = batch[np.arange(len(cells)) + (first + counts - np.cumsum(counts))[cells]]
        is_inside = ((low[cells] <= points[which]) & (points[which] <= high[cells])).all(axis=1)
        pairs.append(np.array([which, cells])[:, is_inside])
    which, cells = np.hstack(pairs)
    order = np.lexsort((cells, which))
    return which[order], cells[order]


def pull_back(
    tabulate: Callable[[Floats], Floats], start: Floats, nodes: Floats, points: Floats
) -> Floats:
    """Return each point's reference coordinates in its cell by Newton's method, or some outside.

    Args:
        tabulate: Gives the map's shape functions and their slopes, shape (1 + dim, points, nodes).
        start: The first guess.
        nodes: Those of each point's cell.
        points: The points.
    """
    guess = step = np.tile(start, (len(points), 1))
    local, targets = nodes - nodes[:, :1], points - nodes[:, 0]
    for _ in range(NEWTON_STEPS if len(points) else 0):
        mapped = tabulate(guess).swapaxes(0, 1) @ local
        step = ((targets - mapped[:, 0])[:, None] @ np.linalg.pinv(mapped[:, 1:]))[:, 0]
        last, guess = guess, np.clip(guess + step, -0.5, 1.5)
        if np.abs(guess - last).max() < NEGLIGIBLE:
            break
    return np.where((np.abs(step) < HALF_PRECISION).all(axis=1, keepdims=True), guess, -1)


def _pull_back(template: Template, corners: Floats, points: Floats) -> Floats:
    def tabulate(guess: Floats) -> Floats:
        return np.vstack([template.hats_at(guess)[None], template.slopes_at(guess).swapaxes(0, 1)])

    return pull_back(tabulate, template.midpoint, corners, points)


def _first_inside(
    template: Template, count: int, which: Ints, cells: Ints, reference: Floats, margin: float
) -> tuple[Ints, Floats]:
    """Return for each of ``count`` points the first candidate that holds it, or -1."""
    inside = np.flatnonzero((template.hats_at(reference) >= -margin).all(axis=1))
    first = inside[np.unique(which[inside], return_index=True)[1]]
    found, coordinates = np.full(count, -1), np.zeros((count, template.dim))
    found[which[first]], coordinates[which[first]] = cells[first], reference[first]
    return found, coordinates
