"""For fine matrices T: the Galerkin matrix ΦᵀTΦ, and the projections of TΦ that give residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._basis.functions import Basis
from .._coarse.pattern import Pattern
from .._equation.cell_matrices import CellMatrices
from .._responses.interiors import Interiors
from .._support.parallel import total
from .._support.rounding import ROUNDING
from .._support.typing import Floats
from .moments import Moments
from .probes import Probes


class Projection(NamedTuple):
    """Several fine matrices T, each in the first axis of these arrays.

    Attributes:
        entries: This rank's share of ΦᵀTΦ, on the `Pattern`.
        sketches: WᵀTΦ for the probes W, shape (matrices, probes, functions).
        moments: This rank's share of ΠTΦ, as entries of the `Moments`.
    """

    entries: Floats
    sketches: Floats
    moments: Floats

    def combine(self, weights: Floats) -> "Projection":
        """Return the projection of Σ wᵢTᵢ, without that first axis."""
        used = np.flatnonzero(weights)
        span = slice(used[0], used[-1] + 1) if len(used) else slice(0)
        return Projection(*(np.tensordot(weights[span], each[span], 1) for each in self))


def create_probes(interiors: Interiors, gains: Floats | None = None) -> Probes:
    """Return probes for the L² norm of a residual, times a gain on each coarse cell. Collective."""
    operator, masses = interiors.operator, interiors.lumped_masses
    topology = operator.topology
    blocks = operator.meshes.blocks
    width = operator.template.num_skeleton
    gains = np.ones(topology.num_cells) if gains is None else gains
    weights = 1 / np.sqrt(blocks.add_up(masses))
    weights[:, width:] *= gains[topology.own, None]
    weights[:, :width] *= (
        ~operator.own_fixed * (topology.average_to_entities @ gains)[blocks.skeleton.entities]
    )
    return Probes(operator.meshes, weights)


def project(
    interiors: Interiors,
    basis: Basis,
    pattern: Pattern,
    probes: Probes,
    moments: Moments,
    matrices: Sequence[CellMatrices],
) -> Projection:
    """Return the projections of some fine matrices. Collective."""
    entries, tested = (np.zeros((len(matrices), each.count)) for each in (pattern, moments))
    sketches = np.zeros((len(matrices), probes.count, basis.size))
    for cell, rows in basis.by_cell():
        functions, traces = basis.functions[rows], basis.traces[basis.pieces[rows]]
        values = interiors.expand(traces.T[None], slice(cell, cell + 1))[0]
        tests, take_moments, squares = probes.on(cell), moments.tester(cell), np.square(values)
        for number, each in enumerate(matrices):
            products = each.on(cell) @ values
            block = values.T @ products
            # Functions may be dependent to rounding; this keeps the matrix definite.
            block.flat[:: len(block) + 1] += ROUNDING * each.row_norms([cell])[0] @ squares
            pattern.add(entries[number], functions, block)
            sketches[number][:, functions] += tests.T @ products
            moments.add(tested[number], cell, take_moments(products))
    return Projection(entries, total(interiors.operator.comm, sketches), tested)
