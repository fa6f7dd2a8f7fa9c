"""The operator as a sum A(μ) = Σ θ_q(μ) A_q of fixed ones."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from dolfinx import fem

from .._equation.equation import Equation
from .._equation.operator import Operator
from .._support.exceptions import StaleSpaceError
from .._support.typing import Floats


class Expansion:
    """The sum of one term, for a space with no parameters. All calls are collective.

    Attributes:
        reference: The operator that the space was built for, before any shift.
        count: The number of terms.
        weighs_loads: Whether loads and the mass matrix depend on μ too, as they do under SUPG.
            They then expand with the same weights.
    """

    count, weighs_loads, has_parameters = 1, False, False

    def __init__(self, operator: Operator) -> None:
        self.reference, self._followed = operator, list[fem.Constant]()

    @property
    def version(self) -> bytes:
        """Changes whenever the operator does."""
        return b""

    def corners(self) -> list[AbstractContextManager[None]]:
        """Return blocks within which the parameters are at some corners of their ranges."""
        return [nullcontext()]

    def centre(self) -> AbstractContextManager[None]:
        """Return such a block for the centre."""
        return nullcontext()

    @property
    def misfit(self) -> float:
        """The relative error that the present θ leaves in the coefficients."""
        return 0.0

    def of(self, equation: Equation) -> "Expansion":
        """Return the same kind of expansion for the problem under another quadrature rule."""
        return Expansion(equation.current_operator())

    def witnesses(self) -> Iterator[Operator]:
        """Yield the operators, beside the reference, by which a file knows its problem."""
        yield from ()

    def term(self, number: int) -> Operator:
        """Return A_q. That may sample the coefficients on the fine mesh."""
        return self.reference

    def weights(self) -> Floats:
        """Return the present θ, which sum to 1."""
        return np.ones(1)

    def load_weights(self) -> Floats:
        """Return the weights of the terms' loads and mass matrices."""
        return self.weights() if self.weighs_loads else np.ones(1)

    def check_steady(self) -> None:
        """Refuse a steady problem with no unique solution."""
        self.reference.check_steady()

    def check_current(self, *, glance: bool = False) -> None:
        """Refuse changed coefficients. A glance does no work on the fine mesh."""
        self.check_all_but(self._followed, glance=glance)

    def check_all_but(self, followed: Iterable[fem.Constant], *, glance: bool) -> None:
        """Do the same, but let these Constants take any values."""
        self.reference.meshes.check_unmoved(glance=glance)
        if name := self.reference.watch.changed(
            self.reference.comm, glance=glance, ignored=followed
        ):
            raise StaleSpaceError(
                f"{name} has changed since this space was built. Restore its values, or call "
                "create_space again; space.train(parameters=...) makes one that follows Constants"
            )
