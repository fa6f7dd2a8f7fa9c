"""DOLFINx's Dirichlet conditions, as data on the clusters' skeletons."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from .._clusters.meshes import ClusterMeshes
from .._equation.boundary_terms import BoundaryData
from .._support.checks import check_finite
from .._support.compat import constant_of
from .._support.parallel import shared_errors
from .._support.typing import Bools, Floats
from .._support.watch import Values, Watch


class _Part(NamedTuple):
    """One condition. Its ``data`` have the members of a `Field` that steppers look at."""

    number: int
    data: Any
    coefficient: None = None


class _Data:
    def __init__(self, name: str, constant: fem.Constant | None, values: Values) -> None:
        self.name, self.symbolic, self.inputs = name, constant, [constant or values]
        self.uniform, self.numpy_parts = None, ()


class GivenValues:
    """A list of ``dirichletbc``s, of which the last holds where two meet. All is collective.

    `Conditions` describes the members.
    """

    def __init__(self, meshes: ClusterMeshes, bcs: Sequence[fem.DirichletBC]) -> None:
        self._bcs, self._comm, numbering = bcs, meshes.comm, meshes.numbering
        self.fixed: Bools = numbering.is_marked
        self._route = numbering.route_of(self.fixed)
        self._array = np.zeros(numbering.num_local_dofs)
        last = np.zeros(numbering.num_local_dofs, np.int64)
        for number, each in enumerate(bcs):
            last[each.dof_indices()[0]] = number
        self._holders, self.parts = self._route.fetch(last), []
        for number, each in enumerate(bcs):
            values = Values(functools.partial(self._read, each))
            data = _Data(f"bcs[{number}]", constant_of(each, meshes.fine), values)
            self.parts.append(_Part(number, data))

    def evaluate(self) -> BoundaryData:
        """See `Conditions.evaluate`."""
        with shared_errors(self._comm):
            for part, each in zip(self.parts, self._bcs, strict=True):
                check_finite(part.data.name, self._read(each))
        return self._as_data(self._route.fetch(self._array))

    def evaluate_part(self, part: _Part, field: Any) -> BoundaryData:
        """See `Conditions.evaluate_part`. Any other field than the part's own is a number."""
        values = self.evaluate().values[self.fixed] if field is part.data else field.uniform
        return self._as_data(np.where(self._holders == part.number, values, 0))

    def watch_data(self) -> Watch:
        """See `Conditions.watch_data`."""
        return Watch([part.data for part in self.parts])

    def _read(self, condition: fem.DirichletBC) -> Floats:
        condition.set(self._array)
        return self._array[condition.dof_indices()[0]]

    def _as_data(self, values: Floats) -> BoundaryData:
        data = BoundaryData(np.zeros(self.fixed.shape), np.zeros(self.fixed.shape))
        data.values[self.fixed] = values
        return data


class RaisedValues:
    """The same values for elements of a higher degree, for `evaluate` alone."""

    parts = ()

    def __init__(self, meshes: ClusterMeshes, lower: ClusterMeshes, given: Any) -> None:
        self._blocks, self._lower, self._given = meshes.blocks, lower, given
        self.fixed: Bools = meshes.numbering.is_marked

    def evaluate(self) -> BoundaryData:
        """See `Conditions.evaluate`."""
        blocks = self._lower.cells.as_blocks(self._given.evaluate().values)
        raised = self._blocks.raised(blocks, self._lower.blocks)[:, : self.fixed.shape[1]]
        return BoundaryData(raised * self.fixed, np.zeros(self.fixed.shape))
