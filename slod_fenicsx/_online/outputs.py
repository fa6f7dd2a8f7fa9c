"""Linear outputs of the solution, reduced once to the coarse cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy import sparse

from .._equation.readings import Readings, rows_as_blocks
from .._meshes.polynomials import Polynomials
from .._support.checks import as_real_array, check_finite
from .._support.parallel import check_same, shared_errors, single_threaded, total
from .._support.typing import Floats
from .error_estimate import check_columns
from .model import Lifted, Model


class Outputs:
    """Linear outputs of a space's solutions; ``space.prepare_outputs`` makes them.

    One adjoint coarse solve an output is done in advance, so a call is a small dense product.
    """

    def __init__(
        self, model: Model, points: npt.ArrayLike | None, functionals: Sequence[Any]
    ) -> None:
        self._model, self._rows = model, None
        self._readings = Readings(model.operator.meshes, points, functionals)
        self._readings.reduced(id(model.lifted), self._reduce)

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
        moments = as_moments(model.interiors.polynomials, values)
        model.refresh(glance=True)
        if not model.operator.is_coercive:
            check_columns(model, moments, model.solve(moments, model.lifted))
        gains, offsets, _ = self._readings.reduced(id(model.lifted), self._reduce)
        outputs = total(model.operator.comm, gains @ moments + offsets)
        return outputs.reshape(len(self), *np.shape(values)[1:])

    def _reduce(self, rows: sparse.csr_array) -> tuple[Floats, Floats, Lifted | None]:
        """Return this rank's G and y₀ in y = Gμ + y₀, and the lift that y₀ is for."""
        model, lifted = self._model, self._model.lifted
        if rows is not self._rows:
            loads = rows_as_blocks(rows, model.operator.template.num_nodes)
            tested = np.column_stack([model.test(load) for load in loads])
            self._rows, self._adjoints = rows, model.system.solve_adjoint(tested)
        (gains, adjoint), offsets = self._adjoints, np.zeros((len(self), 1))
        if lifted is not None:
            offsets += rows @ lifted.lift.values.reshape(-1, 1) - adjoint.T @ lifted.load
            offsets -= gains.T @ lifted.lift.source.reshape(-1, 1)
        return gains.T, offsets, lifted


def as_moments(polynomials: Polynomials, values: npt.ArrayLike) -> Floats:
    """Check the values of polynomial sources, and return their moments as columns. Collective."""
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
    if count == 1:
        return columns
    dofs = polynomials.own_dofs
    if len(columns) == cells:
        moments = np.zeros((cells, count, columns.shape[1]))
        moments[:, 0] = columns
    else:
        moments = polynomials.from_dofs @ columns[dofs]
    return moments.reshape(cells * count, columns.shape[1])
