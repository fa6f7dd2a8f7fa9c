"""The engines of a space, and what they share."""

import functools

import numpy as np

from .._equation.coefficient import Coefficient
from .._learning.learner import Learner
from .._online.model import Model
from .._support.arrays import digest
from .._support.progress import log
from .._support.recent import Recent
from .coarse_engine import CoarseEngine
from .engine import Engine
from .groundwork import Groundwork
from .learned_data import Data
from .learned_engine import LearnedEngine
from .trust import find_flaw

# The tolerance of a stepper that was given none, where the space's own model cannot be trusted.
DEFAULT_TOLERANCE = 1e-3


class Engines:
    """Makes a space's engines, each of which starts with what the others have found. Collective."""

    def __init__(self, model: Model) -> None:
        self.model, self._grounds = model, Recent[Groundwork]()

    def create(
        self, coefficients: tuple[Coefficient, Coefficient], tolerance: float | None
    ) -> Engine:
        """Return one that learns if there is a tolerance, or if the space's own model is flawed."""
        if tolerance is not None:
            return self.learned(coefficients, tolerance)
        self.model.expansion.check_current()
        if not (flaw := find_flaw(engine := self.coarse(coefficients))):
            return engine
        message = "%s. So the stepper learns a basis, at a tolerance of %g"
        log(self.model.operator.comm, message, flaw, DEFAULT_TOLERANCE)
        return self.learned(coefficients, DEFAULT_TOLERANCE)

    def coarse(self, coefficients: tuple[Coefficient, Coefficient]) -> CoarseEngine:
        """Return one that steps in the space's own basis."""
        return CoarseEngine(self.groundwork(coefficients), coefficients)

    def groundwork(self, coefficients: tuple[Coefficient, Coefficient]) -> Groundwork:
        """Return the fine work for a coarse run; the last one's, if that serves."""
        own = [each.is_uniform or digest(np.asarray(each.values)) for each in coefficients]
        key = tuple(map(tuple, self.model.operator.comm.allgather(own)))
        return self._grounds.get(key, lambda: Groundwork(self.model, coefficients))

    def learned(
        self, coefficients: tuple[Coefficient, Coefficient], tolerance: float
    ) -> LearnedEngine:
        """Return one that learns."""
        return LearnedEngine(self._data, coefficients, tolerance)

    @functools.cached_property
    def _data(self) -> Data:
        return Data(Learner(self.model))
