"""The coarse model: from a source to the coefficients of its solution."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._accuracy.monitor import Monitor
from .._accuracy.residual_norm import Estimator
from .._basis.functions import Basis
from .._basis.settings import Settings
from .._coarse.lift import Lift, compute_lift
from .._coarse.system import CoarseSystem
from .._equation.boundary_terms import BoundaryData
from .._equation.equation import Equation
from .._equation.sources import assemble_load
from .._support.checks import check_finite
from .._support.exceptions import LocalizationWarning, StaleSpaceError
from .._support.parallel import shared_errors
from .._support.progress import warn
from .._support.typing import Floats
from .._values.user_value import Field

# A solve warns if its estimated relative localization error is above this.
WARNING_LEVEL = 0.1


class Lifted(NamedTuple):
    """A lift, and all that a solve needs of it, as columns.

    Attributes:
        lift: The lift.
        load: This rank's share of what it takes from the coarse load.
        means: Its mean on each own cell.
        sketch: Its projections for the monitor.
    """

    lift: Lift
    load: Floats
    means: Floats
    sketch: Floats


class Model:
    """A basis with its coarse system and the lift of the boundary data. All calls are collective.

    Attributes:
        lifted: The lift of the boundary data as last seen, or None if they are zero.
    """

    def __init__(
        self,
        equation: Equation,
        settings: Settings,
        basis: Basis,
        system: CoarseSystem,
        sigma: float,
    ) -> None:
        self.equation, self.settings, self.basis, self.system = equation, settings, basis, system
        self.sigma = sigma
        self.operator = equation.current_operator()
        self.estimator = Estimator(self.operator)
        self.monitor = Monitor(self.operator, self.estimator, basis, system)
        self.lifted: Lifted | None = None
        self._data: BoundaryData | None = None
        self._update_lift()

    def refresh(self, *, glance: bool = False) -> None:
        """Refuse changed coefficients, and follow changed boundary values.

        With ``glance``, do no work on the fine mesh unless something has changed.
        """
        comm = self.operator.comm
        if name := self.operator.watch.changed(comm, glance=glance):
            raise StaleSpaceError(
                f"{name} has changed since this space was built. Restore its values, or call "
                "create_space again"
            )
        if not glance or self._data_watch.changed(comm):
            self._update_lift()

    def project_source(self, source: Field) -> tuple[Floats, Floats | None]:
        """Return a source's cell means, and the blocks of its load unless it is cellwise."""
        if (means := source.cellwise) is not None:
            with shared_errors(self.operator.comm):
                check_finite(source.name, means)
            return means, None
        topology = self.operator.topology
        load = assemble_load(self.operator, source)
        return load.sum(axis=1) / topology.volumes[topology.own], load

    def solve_cellwise(self, values: Floats, *, collocate: bool = False) -> Floats:
        """Return the coefficients for cellwise sources of shape (own cells, k)."""
        if collocate:
            lift_source = self.lifted.lift.source[:, None] if self.lifted else 0
            return self.system.collocate(values - lift_source)
        return self._solve(self.system.loads.T @ values)

    def solve_load(self, load: Floats) -> Floats:
        """Return the coefficients for the blocks of a load, as one column."""
        return self._solve(self.basis.test(load)[:, None])

    def blocks(self, coefficients: Floats) -> Floats:
        """Return the blocks of the solution with these coefficients."""
        blocks = self.basis.combine(coefficients)
        if self.lifted:
            blocks += self.lifted.lift.values
        return blocks

    def check_error(self, values: Floats, coefficients: Floats) -> None:
        """Warn if the solution for any column of cell values is not to be trusted."""
        lift = self.lifted.sketch if self.lifted else 0
        error = self.monitor.worst_error(values, coefficients, lift)
        if error > WARNING_LEVEL:
            advice = "selection='global', or " if self.settings.selection != "global" else ""
            message = (
                f"the estimated localization error is above {WARNING_LEVEL:.0%} (about "
                f"{error:.1g}). Build the space with {advice}more than layers="
                f"{self.settings.layers}, or with a tolerance; estimate_error shows where it arises"
            )
            warn(self.operator.comm, LocalizationWarning(message))

    def _solve(self, shares: Floats) -> Floats:
        return self.system.solve_galerkin(shares - self.lifted.load if self.lifted else shares)

    def _update_lift(self) -> None:
        boundary, operator = self.equation.boundary, self.operator
        data = boundary.evaluate()
        differs = self._data is None or not all(map(np.array_equal, data, self._data))
        if operator.comm.allreduce(differs, MPI.LOR):
            lift = compute_lift(operator, data, self.settings, self.sigma)
            self.lifted, self._data = None if lift is None else self._reduce(lift), data
        self._data_watch = boundary.watch_data()

    def _reduce(self, lift: Lift) -> Lifted:
        load = self.system.loads.T @ lift.source + self.basis.test(lift.flux)
        means = np.einsum("ij,ij->i", self.operator.own_integrals[1], lift.values)
        return Lifted(lift, load[:, None], means[:, None], self.monitor.sketch(lift))
