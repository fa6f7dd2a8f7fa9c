"""Whether the user is warned. Every answer passes through here."""

from collections.abc import Callable

from mpi4py import MPI

from .._support.progress import warn

# An answer comes with a warning if its relative error is above this.
WARNING_LEVEL = 0.1
# An estimate is right to about this factor.
DOUBT = 2
# It is hardly ever too low by this one; with 12 exact probes, the chance is 1e-4.
MARGIN = 3


def judge(
    comm: MPI.Comm,
    estimate: float,
    explain: Callable[[float, str], Warning],
    *,
    measure: Callable[[], float] | None = None,
    suspicion: float = 0,
    warned: float = 0,
) -> bool:
    """Warn of a large error, and tell whether there was one. Collective.

    Args:
        comm: The ranks.
        estimate: The estimated relative error.
        explain: Returns the warning, given the error and the words "above 10% (about …)".
        measure: Returns the true error, at a cost. It is called if the estimate leaves a doubt.
        suspicion: An error that the estimate may have overlooked.
        warned: An error that the user has heard of. Only one that is clearly larger is news.
    """
    error, highest = estimate, DOUBT * max(estimate, suspicion)
    if measure and estimate / DOUBT < WARNING_LEVEL < highest:
        error = measure()
    if error <= max(WARNING_LEVEL, MARGIN * warned):
        return False
    warn(comm, explain(error, f"above {WARNING_LEVEL:.0%} (about {error:.1g})"))
    return True
