"""Linear outputs of the solution, reduced once to the coarse cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy import sparse

from .._responses.interiors import Interiors
from .._sources.readings import Readings, rows_as_blocks
from .._support.checks import as_real_array, check_finite
from .._support.parallel import check_same, shared_errors, single_threaded, total
from .._support.typing import Floats
from .error_estimate import solve_checked
from .model import Lifted, Model


class Outputs:
    """Linear outputs of a space's solutions; ``space.prepare_outputs`` makes them.

    One adjoint coarse solve an output is done in advance, so a call is a small dense product.
    """

    def __init__(
        self, model: Model, points: npt.ArrayLike | None, functionals: Sequence[Any]
    ) -> None:
        self._model, self._readings = model, Readings(model.operator.meshes, points, functionals)
        self._rows: sparse.csr_array | None = None
        self._readings.reduced(model.version, self._reduce)

    def __len__(self) -> int:
        return len(self._readings)

    @single_threaded()
    def __call__(self, values: npt.ArrayLike) -> Floats:
        """Return the outputs for polynomial sources, on every rank. Collective.

        Args:
            values: The sources, as for ``space.solve_means``.

        Returns:
            An array of shape (outputs,) or (outputs, k).
        """
        model = self._model
        moments = as_moments(model.interiors, values)
        model.refresh(glance=True)
        if not model.is_coercive or model.expansion.has_parameters:
            solve_checked(model, moments)
        gains, offsets = self._readings.reduced(model.version, self._reduce)
        outputs = total(model.operator.comm, gains @ moments + offsets)
        return outputs.reshape(len(self), *np.shape(values)[1:])

    def _reduce(self, rows: sparse.csr_array) -> tuple[Floats, Floats]:
        """Return this rank's G and y₀ in y = Gμ + y₀."""
        model, lifted = self._model, self._model.lifted
        if rows is not self._rows:
            loads = rows_as_blocks(rows, model.operator.template.num_nodes)
            self._rows, self._tested = rows, np.column_stack([model.test(load) for load in loads])
            self._of_lift: tuple[Lifted | None, Floats | float] = None, 0.0
        if lifted is not self._of_lift[0]:
            self._of_lift = lifted, rows @ lifted.lift.values.reshape(-1, 1) if lifted else 0.0
        gains, offsets = model.solve_adjoint(self._tested)
        return gains, offsets + self._of_lift[1]


def as_moments(interiors: Interiors, values: npt.ArrayLike) -> Floats:
    """Check the values of polynomial sources, and return their moments as columns. Collective."""
    polynomials = interiors.polynomials
    comm, (cells, count, _) = polynomials.meshes.comm, polynomials.from_dofs.shape
    with shared_errors(comm):
        array = as_real_array("values", values)
        if array.ndim not in (1, 2) or len(array) not in (cells, cells * count):
            more = f", or {cells * count} rows for its dofs of source_space" if count > 1 else ""
            raise ValueError(
                f"values must have shape ({cells},) or ({cells}, k), with a row for each coarse "
                f"cell that rank {comm.rank} owns{more}; got shape {array.shape}"
            )
        check_finite("values", array)
    columns = array if array.ndim == 2 else array[:, None]
    check_same(comm, **{"the number of columns of values": columns.shape[1]})
    if interiors.count == 1:
        return columns
    dofs, moments = polynomials.own_dofs, np.zeros((cells, interiors.count, columns.shape[1]))
    if len(columns) == cells:
        moments[:, 0] = columns
    else:
        moments[:, :count] = polynomials.from_dofs @ columns[dofs]
    return moments.reshape(cells * interiors.count, columns.shape[1])
