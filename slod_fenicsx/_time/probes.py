"""The error of a run, estimated from random projections of each step's residual.

The residual r that a step leaves in the fine system varies within the coarse cells, on a length δ.
The error that it causes on the spot follows s e′ = r − s e/τ, where τ is the time in which flow and
diffusion cover δ. Some of that error then travels on with the solution, until diffusion wipes it
out or it leaves. One more probe, the constant, follows the mass that the run gains or loses.
"""

import math
from typing import NamedTuple

import numpy as np

from .._online.model import Model
from .._support.parallel import total
from .._support.typing import Floats
from .capacity import Capacity

# This many projections give a norm to about 15%.
RANDOM_PROBES = 24

# One filter in time serves all cells. Those this much slower than it count as no slower.
SLOWEST_CELL = 10

# The share of the local error's square that is carried on, for each time τ. It is fitted to the
# runs of benchmarks/stepping.py.
CARRIED_SHARE = 0.15

# The error is relative to at least this fraction of the largest norm that the solution has had.
FADED = 0.1


class ErrorState(NamedTuple):
    """What the estimate remembers.

    Attributes:
        local: The projections of the local error, and last the error in mass.
        carried: The square of the error that travels with the solution.
        peak: The largest norm of the solution so far.
        relative: The estimate.
    """

    local: Floats
    carried: float
    peak: float
    relative: float


class Probes:
    """Nodal test functions that are the same on any partition. Creating them is collective."""

    count = RANDOM_PROBES + 1

    def __init__(self, model: Model, capacity: Capacity) -> None:
        operator, interiors, random = model.operator, model.interiors, np.random.default_rng(0)
        topology, template, own = operator.topology, operator.template, operator.topology.own
        self._width = width = template.num_skeleton

        def signs(count: int) -> Floats:
            return 2.0 * random.integers(2, size=(count, RANDOM_PROBES), dtype=np.int8) - 1

        self._node_signs, self._cell_signs = (
            signs(template.num_nodes),
            signs(topology.num_cells)[own],
        )
        self._entity_signs, self._entities = signs(len(topology.valence)), model.norm.entities
        self._positions = topology.node_positions(own)

        capacities = operator.gather(capacity.samples.mean(axis=(1, 2)))
        times = capacities * model.sensitivity.response_time
        self._time = float(np.median(times))
        self._lifetime = float(np.median(capacities * model.sensitivity.lifetime))
        self._slow_time = _residence_time(model, capacities)
        gains = np.minimum(times / self._time, SLOWEST_CELL) / capacities

        masses, is_free = interiors.masses[interiors.rows], ~operator.own_fixed
        shares = masses[:, :width].copy()
        masses[:, :width] = operator.meshes.blocks.add_up(shares)
        self._for_sizes = np.sqrt(masses)
        self._for_sizes[:, :width] *= shares / masses[:, :width]
        self._for_errors = gains[own, None] / np.sqrt(masses)
        at_entities = (topology.average_to_entities @ gains)[self._entities]
        self._for_errors[:, :width] = is_free * at_entities / np.sqrt(masses[:, :width])
        self._constant = 1 / math.sqrt(capacities**2 @ topology.volumes)
        self._is_free = is_free

    def on(self, cell: int, *, sizes: bool = False) -> Floats:
        """Return the probes on an own cell, for residuals or for ``sizes``, as columns."""
        probes, width = np.empty((len(self._node_signs), self.count)), self._width
        probes[:, :-1] = self._node_signs * self._cell_signs[cell]
        signs = self._entity_signs[self._entities[cell]] * self._node_signs[self._positions[cell]]
        probes[:width, :-1] = signs
        weights = (self._for_sizes if sizes else self._for_errors)[cell]
        probes[:, :-1] *= weights[:, None] / math.sqrt(RANDOM_PROBES)
        probes[:, -1] = 0 if sizes else self._constant
        probes[:width, -1] *= self._is_free[cell]
        return probes

    def test(self, blocks: Floats, *, sizes: bool = False) -> Floats:
        """Apply them to blocks; this rank's share."""
        width, weighted = self._width, blocks * (self._for_sizes if sizes else self._for_errors)
        random = ((weighted[:, width:] @ self._node_signs[width:]) * self._cell_signs).sum(axis=0)
        cells, nodes = np.nonzero(weighted[:, :width])
        signs = self._entity_signs[self._entities[cells, nodes]]
        random += weighted[cells, nodes] @ (signs * self._node_signs[self._positions[cells, nodes]])
        mass = blocks[:, width:].sum() + blocks[:, :width][self._is_free].sum()
        return np.append(random / math.sqrt(RANDOM_PROBES), 0 if sizes else self._constant * mass)

    def start(self, error: float, size: float) -> ErrorState:
        """Return the state for an initial value of this error and norm."""
        return ErrorState(np.zeros(self.count), error**2, size, error / (size or 1))

    def advance(self, old: ErrorState, residual: Floats, size: float, dt: float) -> ErrorState:
        """Return the state after a step, given its residual's projections and its norm."""
        times = np.append(np.full(RANDOM_PROBES, self._time), self._slow_time)
        local = (old.local + dt * residual) / (1 + dt / times)
        gained = CARRIED_SHARE * dt / self._time * (local[:-1] @ local[:-1])
        carried = (old.carried + gained) / (1 + 2 * dt / self._lifetime)
        peak = max(old.peak, size)
        relative = math.sqrt(local @ local + carried) / (max(size, FADED * peak) or 1)
        return ErrorState(local, carried, peak, relative)


def _residence_time(model: Model, capacities: Floats) -> float:
    """Return how long mass stays: the steady mass for a source equal to the capacity."""
    topology = model.operator.topology
    moments = model.no_moments()
    moments[:, 0] = capacities[topology.own]
    means = model.system.means @ model.system.balance(moments.reshape(-1, 1))[:, 0]
    weights = capacities * topology.volumes
    return (
        abs(float(total(topology.comm, weights[topology.own] @ means))) / weights.sum() or math.inf
    )
