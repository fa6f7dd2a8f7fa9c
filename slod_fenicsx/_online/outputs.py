"""Linear outputs of the solution, reduced once to the coarse cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from .._equation.readings import Readings
from .._meshes.polynomials import Polynomials
from .._support.checks import as_real_array, check_finite
from .._support.parallel import check_same, shared_errors, single_threaded, total
from .._support.typing import Floats
from .model import Lifted, Model


class Outputs:
    """Linear outputs of a space's solutions; ``space.prepare_outputs`` makes them.

    One adjoint coarse solve an output is done in advance, so a call is a small dense product.
    """

    def __init__(
        self, model: Model, points: npt.ArrayLike | None, functionals: Sequence[Any]
    ) -> None:
        self._model = model
        self._lifted: Lifted | None = None
        self._readings = Readings(model.operator.meshes, points, functionals)
        self._prepare()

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
        if self._readings.refresh(glance=True):
            self._prepare()
        if (lifted := model.lifted) is not self._lifted:
            self._lifted, self._offsets = lifted, np.zeros((len(self), 1))
            if lifted is not None:
                self._offsets += self._readings.rows @ lifted.lift.values.reshape(-1, 1)
                self._offsets -= self._adjoint.T @ lifted.load
                self._offsets -= self._gains @ lifted.lift.source.reshape(-1, 1)
        outputs = total(model.operator.comm, self._gains @ moments + self._offsets)
        return outputs.reshape(len(self), *np.shape(values)[1:])

    def _prepare(self) -> None:
        tested = np.column_stack([self._model.test(load) for load in self._readings.loads()])
        gains, self._adjoint = self._model.system.solve_adjoint(tested)
        self._gains, self._offsets = gains.T, np.zeros((len(self), 1))
        self._lifted = None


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
