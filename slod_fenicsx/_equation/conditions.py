"""The boundary conditions that a user can state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._support.typing import Floats, Value

Where = int | Sequence[int] | Callable[[Floats], Any]


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The condition u = value.

    Where two such conditions meet at a node, the later one in the list holds. In any condition a
    tag may mark interior facets, and a value may be a dict by the tags in ``where``.

    Attributes:
        where: A facet tag, several, or a function of x as for ``locate_entities_boundary``.
        value: The value of u.

    Example:
        >>> inlet = slod.Dirichlet(lambda x: np.isclose(x[0], 0), 1)
    """

    where: Where
    value: Value


@dataclass(frozen=True, eq=False)
class Neumann:
    """The condition κ∂ₙu = flux, with n the outward normal.

    On an interior facet κ∂ₙu is summed over both sides, so the flux is a source along it.

    Attributes:
        where: A facet tag, several, or a function of x as for ``locate_entities_boundary``.
        flux: The diffusive flux into the domain.

    Example:
        >>> heated_floor = slod.Neumann(lambda x: np.isclose(x[1], 0), 5)
    """

    where: Where
    flux: Value


@dataclass(frozen=True, eq=False)
class Robin:
    """The condition κ∂ₙu + coefficient · u = value, with n the outward normal.

    On an interior facet κ∂ₙu is summed over both sides.

    Attributes:
        where: A facet tag, several, or a function of x as for ``locate_entities_boundary``.
        coefficient: The factor of u. It is part of the operator, like the diffusion.
        value: The right-hand side.

    Example:
        Cooling towards 20 degrees, −κ∂ₙu = 3 (u − 20):

        >>> lid = slod.Robin(lambda x: np.isclose(x[1], 1), 3, 3 * 20)
    """

    where: Where
    coefficient: Value
    value: Value


Condition = Dirichlet | Neumann | Robin
