"""The ways in which the method can fail on valid input."""

from typing import Any


class SLODError(RuntimeError):
    """Base of the exceptions that this package defines."""


class LocalSolveError(SLODError):
    """The problem on a patch could not be solved."""


class SingularBasisError(SLODError):
    """The chosen sources are linearly dependent, or their coarse system is singular."""


class StaleSpaceError(SLODError):
    """A coefficient changed after the space was built."""


class ToleranceError(SLODError):
    """Nothing that was tried meets the tolerance.

    Attributes:
        reached: The smallest estimated error.
        space: The `Space` that reached it, ready for use.
    """

    reached: float
    space: Any


def not_met(tolerance: float, cause: str, reached: float, space: Any = None) -> ToleranceError:
    """Return that exception. Its message goes on with the cause, which names a remedy."""
    failure = ToleranceError(f"tolerance={tolerance:g} was not met{cause}")
    failure.reached, failure.space = reached, space
    return failure


class AccuracyWarning(UserWarning):
    """The estimated error of a solution is large."""


class LocalizationWarning(AccuracyWarning):
    """The estimated error of a solution is large, and the patches are the cause."""
