"""Finding points in the meshes, with the same answer on every rank and in any units."""

import numpy as np

from .._support.arrays import batches
from .._support.typing import Floats, Ints
from .template import Template
from .topology import CoarseTopology

# A point this far outside a cell, as a fraction of the cell, still counts as inside.
MARGIN = 1e-9

# Newton's method is exact in one step on straight cells, and takes a few on distorted ones.
NEWTON_STEPS = 12


def locate(topology: CoarseTopology, name: str, points: Floats) -> tuple[Ints, Floats]:
    """Return the first coarse cell that holds each point, and the point's reference coordinates."""
    dim = topology.template.dim
    if points.ndim != 2 or points.shape[1] not in (dim, 3) or points[:, dim:].any():
        raise ValueError(f"{name} must have {dim} coordinates a point, got shape {points.shape}")
    cells, reference = _search(topology.template, topology.corners, points[:, :dim])
    if (cells < 0).any():
        raise ValueError(f"{name} must lie in the domain, got {points[cells < 0][0].tolist()}")
    return cells, reference


def interpolation_weights(template: Template, reference: Floats) -> tuple[Ints, Floats]:
    """Return the nodes around each reference point, and their weights there."""
    cells, within = _search(template, template.points[template.cells], reference, 1e-4)
    return template.cells[cells], template.hats_at(within)


def _search(
    template: Template, corners: Floats, points: Floats, margin: float = MARGIN
) -> tuple[Ints, Floats]:
    """Find points among cells of the template's type; the cell is -1 for one that is in none."""
    low, high = corners.min(axis=1), corners.max(axis=1)
    low, high = low - margin * (high - low), high + margin * (high - low)
    found, reference = np.full(len(points), -1), np.zeros_like(points)
    for batch in batches(np.arange(len(points)), len(corners)):
        x = points[batch, None]
        which, cells = np.nonzero(((low <= x) & (x <= high)).all(axis=2))
        guess = np.tile(template.midpoint, (len(cells), 1))
        local, targets = corners[cells] - low[cells, None], points[batch[which]] - low[cells]
        for _ in range(NEWTON_STEPS if len(cells) else 0):
            misses = targets - (template.hats_at(guess)[:, None] @ local)[:, 0]
            jacobians = template.slopes_at(guess) @ local
            guess = np.clip(guess + (misses[:, None] @ np.linalg.pinv(jacobians))[:, 0], -0.5, 1.5)
        inside = np.flatnonzero((template.hats_at(guess) >= -margin).all(axis=1))
        first = inside[np.unique(which[inside], return_index=True)[1]]
        found[batch[which[first]]], reference[batch[which[first]]] = cells[first], guess[first]
    return found, reference
