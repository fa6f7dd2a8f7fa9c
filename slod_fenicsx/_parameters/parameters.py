"""The Constants that a trained space follows, and their ranges."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from dolfinx import fem

from .._equation.equation import Equation
from .._support.checks import as_real_array, check_finite, check_type, describe
from .._support.constants import constants_at
from .._support.exceptions import StaleSpaceError
from .._support.parallel import check_same, shared_errors
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Bools, Floats, Ints

# A positive range whose ends differ by more than this factor is sampled on a logarithmic scale.
LOGARITHMIC = 3


class Parameters:
    """A box of values μ. Its *unit* coordinates run from 0 to 1, on the scale that is sampled.

    Args:
        equation: The problem.
        places: Each Constant's place among those of the problem's operator.
        box: The least and the greatest μ, as rows, with an entry for each component.
        more: Fields whose Constants count as the operator's too.
    """

    def __init__(
        self, equation: Equation, places: Ints, box: Floats, more: Sequence[Any] = ()
    ) -> None:
        self._comm, self.places, self.box = equation.meshes.comm, places, box
        known = _constants_of(equation, more)
        self.constants = [known[place][1] for place in places]
        self._names = [known[place][0] for place in places]
        self.is_logarithmic = (box[0] > 0) & (box[1] > LOGARITHMIC * box[0])
        self._ends = to_scale(box, self.is_logarithmic)

    @property
    def values(self) -> Floats:
        """The present μ."""
        return np.concatenate([np.empty(0), *(np.ravel(each.value) for each in self.constants)])

    def at(self, values: Floats) -> AbstractContextManager[None]:
        """Give the Constants these values for the length of a block."""
        ends = np.cumsum([each.value.size for each in self.constants], dtype=int)
        return constants_at(self.constants, np.split(values, ends)[:-1])

    def from_unit(self, unit: Floats) -> Floats:
        """Return μ for unit coordinates."""
        scaled = self._ends[0] + unit * (self._ends[1] - self._ends[0])
        return from_scale(scaled, self.is_logarithmic)

    def to_unit(self, values: Floats) -> Floats:
        """Return the unit coordinates of μ."""
        widths = self._ends[1] - self._ends[0]
        return (to_scale(values, self.is_logarithmic) - self._ends[0]) / np.where(
            widths > 0, widths, 1
        )

    def halton(self, count: int, skip: int = 0) -> Floats:
        """Return evenly spread points in unit coordinates."""
        from scipy.stats import qmc  # It takes half a second to import.

        return qmc.Halton(self.box.shape[1], rng=0).random(skip + count)[skip:]

    def check_inside(self) -> None:
        """Refuse values outside the box. Collective."""
        values, start = self.values, 0
        check_same(self._comm, **{"the values of parameters": values.tobytes()})
        is_inside = are_inside(values, self.box, self.is_logarithmic)
        for name, each in zip(self._names, self.constants, strict=True):
            part, start = slice(start, start + each.value.size), start + each.value.size
            if not is_inside[part].all():
                low, high = (end[part].reshape(each.value.shape).tolist() for end in self.box)
                raise StaleSpaceError(
                    f"a parameter in {name} has the value {each.value.tolist()}, outside its range "
                    f"from {low} to {high}. Set it back, or train the space for a wider range"
                )


def to_scale(values: Floats, is_logarithmic: Bools) -> Floats:
    """Return μ, with the logarithms of some entries."""
    return np.where(is_logarithmic, np.log(np.where(is_logarithmic, values, 1)), values)


def from_scale(scaled: Floats, is_logarithmic: Bools) -> Floats:
    """The inverse of `to_scale`."""
    return np.where(is_logarithmic, np.exp(scaled * is_logarithmic), scaled)


def are_inside(values: Floats, box: Floats, is_logarithmic: Bools) -> Bools:
    """Tell which entries of μ lie in their ranges, but for rounding."""
    slack = NEGLIGIBLE * np.where(is_logarithmic, box, np.abs(box).max(axis=0))
    return (box[0] - slack[0] <= values) & (values <= box[1] + slack[1])


def read_parameters(
    equation: Equation, parameters: Any, earlier: Parameters | None, more: Sequence[Any] = ()
) -> Parameters:
    """Check a user's argument ``parameters``, and add the earlier ones it lacks. Collective."""
    places, ends = [], []
    known = [id(each) for _, each in _constants_of(equation, more)]
    coefficients = "the diffusion, the velocity, the reaction or a Robin coefficient"
    where = "the forms a and mass" if equation.users_forms else coefficients
    where += "".join(f", nor in {each.name}" for each in more)
    with shared_errors(equation.meshes.comm):
        check_type("parameters", parameters, Mapping, " from Constants to ranges")
        for number, (constant, given) in enumerate(parameters.items()):
            name = f"the range of parameter {number} in parameters"
            if not isinstance(constant, fem.Constant):
                raise TypeError(
                    f"parameters must have fem.Constants as keys, got {describe(constant)}"
                )
            if id(constant) not in known:
                raise ValueError(
                    f"parameters holds a Constant with the value {constant.value.tolist()} that is "
                    f"not in {where}. Constants in a source or in boundary values are no "
                    "parameters: a space follows them as they are, and reduce takes them as inputs"
                )
            box = as_real_array(name, given)
            if box.shape not in ((2,), (2, *constant.value.shape)):
                raise ValueError(
                    f"{name} must be its least and its greatest value, each of shape "
                    f"{constant.value.shape}, got {describe(given)}"
                )
            check_finite(name, box)
            if (box[0] > box[1]).any() or (box[0] == box[1]).all():
                raise ValueError(
                    f"{name} must rise from its first to its second value, got {describe(given)}"
                )
            places.append(known.index(id(constant)))
            ends.append(np.broadcast_to(box.reshape(2, -1), (2, constant.value.size)))
    if earlier:
        bounds = np.cumsum([each.value.size for each in earlier.constants])[:-1]
        for place, box in zip(earlier.places.tolist(), np.hsplit(earlier.box, bounds), strict=True):
            places, ends = (places, ends) if place in places else ([*places, place], [*ends, box])
    box = np.hstack([np.empty((2, 0)), *ends])
    check_same(equation.meshes.comm, parameters=(places, box.tolist()))
    checked = Parameters(equation, np.array(places, int), box, more)
    for end in box if places else ():
        try:
            with checked.at(end):
                equation.create_operator()
        except ValueError as error:
            raise ValueError(
                f"parameters reach the values {end.tolist()}, at which {error}"
            ) from error
    return checked


def count_components(equation: Equation) -> list[int]:
    """Return the size of each Constant in the problem's operator."""
    return [each.value.size for _, each in _constants_of(equation)]


def _constants_of(equation: Equation, more: Sequence[Any] = ()) -> list[tuple[str, fem.Constant]]:
    """Return the operator's Constants in the order of their making, each with a field's name."""
    found: dict[int, tuple[str, fem.Constant]] = {}
    for field in reversed([*equation.operator_fields, *more]):
        found |= {
            each.count(): (field.name, each)
            for each in field.inputs
            if isinstance(each, fem.Constant)
        }
    return [found[count] for count in sorted(found)]
