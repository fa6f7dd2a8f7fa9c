"""A reduced model's inputs: sources, and Constants in which the boundary data are linear."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from .._learning.learner import Learner
from .._support.checks import describe
from .._support.constants import constants_at
from .._support.parallel import check_same, total
from .._support.progress import logger
from .._support.recent import Recent
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Floats
from .._time.learned_data import Data, Datum, Terms
from .._time.profiles import split_source


class Inputs:
    """Their loads and Dirichlet values, for the present parameters. All calls are collective.

    Args:
        learner: Tests the loads.
        inputs: The user's list.
        in_operator: The Constants of the coefficients, which no input may be.
    """

    def __init__(
        self, learner: Learner, inputs: Sequence[Any], in_operator: Sequence[fem.Constant]
    ) -> None:
        self._learner, self._inputs, self._data = learner, inputs, Data(learner)
        self._comm, self._boundary = learner.model.operator.comm, learner.model.equation.boundary
        are_scalars = [isinstance(each, fem.Constant) and not each.ufl_shape for each in inputs]
        check_same(self._comm, **{"the Constants among inputs": are_scalars})
        self._scalars = {i: inputs[i] for i in np.flatnonzero(are_scalars).tolist()}
        for number, each in self._scalars.items():
            if any(each is other for other in in_operator):
                raise ValueError(
                    f"inputs[{number}] must be no Constant of the coefficients, got one with the "
                    f"value {each.value}; pass it as parameters={{constant: (least, greatest)}}"
                )
            if (first := [id(other) for other in inputs].index(id(each))) < number:
                raise ValueError(f"inputs[{number}] must differ from inputs[{first}], got the same")
        for number, each in enumerate(inputs):
            if isinstance(each, fem.Constant) and each.ufl_shape:
                now, moved = (self._evaluate([each.value + i], [each]) for i in range(2))
                if total(self._comm, (now != moved).any()):
                    raise ValueError(
                        f"inputs[{number}] must be a source or a scalar Constant, got a Constant "
                        f"of the shape {each.ufl_shape} in the boundary data. Give each component "
                        "a condition and a Constant of its own"
                    )
        has_fixed_data = total(self._comm, self._evaluate(np.zeros(len(self._scalars))).any())
        if has_fixed_data and self._comm.rank == 0:
            logger.warning(
                "The reduced model takes boundary data that no input scales as zero. To keep them, "
                "write them as a Constant times a shape, and list that Constant in inputs"
            )
        self._in_operator, self._of_boundary = in_operator, Recent[dict[int, Datum]]()

    def terms(self) -> list[Terms]:
        """Return those of each input at the value 1."""
        key = tuple(each.value.tobytes() for each in self._in_operator)
        data = self._of_boundary.get(key, self._read_boundary)
        meshes = self._learner.model.operator.meshes
        return [
            [(1.0, data[number])]
            if number in data
            else self._data.of_source(split_source(name := f"inputs[{number}]", f, meshes), name)
            for number, f in enumerate(self._inputs)
        ]

    def sizes(self) -> Floats:
        """Return about the rate at which each brings u in, and refuse one that does nothing."""
        stiffness = self._learner.matrices.present()[0]
        row_norms = np.sum([abs(weight) * term.row_norms for term, weight in stiffness.items()], 0)
        shares = [
            sum(abs(a) * each.weigh(row_norms) for a, each in terms) for terms in self.terms()
        ]
        sizes = total(self._comm, shares)
        for number in np.flatnonzero(sizes == 0).tolist():
            raise ValueError(
                f"inputs[{number}] must be a source that is not zero at the present values of its "
                f"Constants, or a Constant in the boundary data, got "
                f"{describe(self._inputs[number])}"
            )
        return sizes

    def _read_boundary(self) -> dict[int, Datum]:
        """Return what each Constant adds to the boundary data, if it is in them at all."""
        if not (count := len(self._scalars)):
            return {}
        zero, operator = self._evaluate(np.zeros(count)), self._learner.model.operator
        units = [self._evaluate(each) - zero for each in np.eye(count)]
        fixed_size = total(self._comm, np.abs(zero).sum())
        for scale in 1, -1, 1e6, -1e6:
            trial = scale * np.random.default_rng(0).uniform(1.5, 3, count)
            exact = self._evaluate(trial)
            gap = exact - zero - np.tensordot(trial, units, 1)
            gap_size, size = total(self._comm, [np.abs(gap).sum(), np.abs(exact).sum()])
            if not gap_size <= NEGLIGIBLE * (size + abs(scale) * fixed_size):
                names = ", ".join(f"inputs[{number}]" for number in self._scalars)
                raise ValueError(
                    f"the boundary data must be linear in the Constants {names}, but at the values "
                    f"{trial.round(2).tolist()} they are {gap_size / max(size, gap_size):.0e} off"
                )

        def read(values: Floats, loads: Floats) -> Datum:
            values = operator.own_dirichlet * values
            return Datum(self._learner, lambda: (operator.cells.as_blocks(loads), values))

        pairs = zip(self._scalars, units, strict=True)
        return {number: read(*each) for number, each in pairs if total(self._comm, each.any())}

    def _evaluate(self, values: Any, constants: Sequence[fem.Constant] = ()) -> Floats:
        """Return the Dirichlet values and the loads on facets, for values of the scalar inputs."""
        with constants_at(constants or list(self._scalars.values()), values):
            return np.array(self._boundary.evaluate())
