"""Linear outputs of the solution, reduced once to the coarse cells."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from scipy import sparse

from .._accuracy.verdict import MARGIN
from .._iteration.adjoints import Adjoints
from .._iteration.two_level import ADJOINT_PROBES
from .._sources.readings import Readings
from .._sources.sources import Load, Source
from .._support.exceptions import not_met
from .._support.memory import check_memory
from .._support.parallel import check_same, single_threaded, total
from .._support.progress import progress_bar
from .._support.recent import Recent
from .._support.typing import Floats, Ints, Value
from .error_estimate import answer_columns, solve_and_judge
from .model import Answers, Lifted, Model


class Outputs:
    """Linear outputs of a space's solutions; ``space.prepare_outputs`` makes them.

    One adjoint solve an output is done in advance, so a call is a small dense product.
    """

    def __init__(
        self,
        model: Model,
        points: npt.ArrayLike | None,
        functionals: Sequence[Any],
        tolerance: float | None = None,
    ) -> None:
        self._model, self._readings = model, Readings(model.operator.meshes, points, functionals)
        self._tolerance = tolerance
        self._present(glance=True)

    def __len__(self) -> int:
        return len(self._readings)

    @single_threaded()
    def __call__(self, values: npt.ArrayLike | Value) -> Floats:
        """Return the outputs, on every rank. Collective.

        Args:
            values: An array of polynomial sources, as for ``space.solve_means``. Or any one source,
                as for ``space.solve``, at the cost of its assembly.

        Returns:
            An array of shape (outputs,) or (outputs, k).
        """
        model, shape = self._model, self._model.operator.meshes.shape
        is_vector = isinstance(values, tuple) and shape[:1] == (len(values),)
        is_array = _is_array(values) and not is_vector
        check_same(model.operator.comm, **{"whether values is an array": is_array})
        if not is_array:
            model.refresh()
            load = model.read(Source("values", values, model.operator.meshes))
            return self._present(glance=False).of_load(load)
        columns = model.interiors.polynomials.check_values(values)
        model.refresh(glance=True)
        outputs = answer_columns(model, columns, self._present(glance=True).prepare(), len(self))
        return outputs.reshape(len(self), *np.shape(values)[1:])

    def _present(self, *, glance: bool) -> "_ByBasis | _ByAdjoints":
        model, tolerance = self._model, self._tolerance
        if tolerance is None:
            return self._readings.reduced(None, lambda rows: _ByBasis(model, rows), glance=glance)
        return self._readings.reduced(
            model.expansion.version, lambda rows: _ByAdjoints(model, rows, tolerance), glance=glance
        )


class _ByBasis:
    """The outputs ℓᵀ(ψ + Φc) of the space's own solutions. All calls are collective."""

    def __init__(self, model: Model, rows: sparse.csr_array) -> None:
        self._model, self._rows, self._tested = model, rows, model.test_rows(rows)
        self._prepared, self._of_data = Recent[Callable[[Floats], Answers]](), Recent[Floats]()
        self.prepare()

    def prepare(self) -> Callable[[Floats], Answers]:
        """Return the map from columns of moments to the outputs, for the present data."""
        model = self._model
        answer = self._prepared.get(model.version, lambda: model.prepare(self._tested))
        offsets = self._of_data.get(model.lifts_made, lambda: self._of_lift(model.lifted))

        def with_lift(moments: Floats) -> Answers:
            found = answer(moments)
            return found._replace(values=found.values + offsets[:, None])

        return with_lift

    def of_load(self, load: Load) -> Floats:
        """Return the outputs for any load."""
        solution = solve_and_judge(self._model, load)
        shares = solution.coefficients[:, 0] @ self._tested
        return total(self._model.operator.comm, shares) + self._of_lift(solution.lifted)

    def _of_lift(self, lifted: Lifted | None) -> Floats:
        shares = (
            self._rows @ lifted.lift.values.ravel() if lifted else np.zeros(self._rows.shape[0])
        )
        return total(self._model.operator.comm, shares)


class _ByAdjoints:
    """The outputs zᵀF of the fine solutions, for Aᵀz = ℓ. The methods are those of `_ByBasis`."""

    def __init__(self, model: Model, rows: sparse.csr_array, tolerance: float) -> None:
        self._model, comm, count = model, model.operator.comm, rows.shape[0]
        summary = f"tolerance takes an adjoint solution for each of {count} outputs"
        check_memory(comm, 8 * count * model.operator.own_fixed.size, summary, "prepare fewer")
        starts = progress_bar(
            comm, "Solving for the outputs", "block", range(0, count, ADJOINT_PROBES)
        )
        self._blocks = [self._solve(rows[i : i + ADJOINT_PROBES], tolerance) for i in starts]

    def prepare(self) -> Callable[[Floats], Answers]:
        """See `_ByBasis.prepare`."""
        shape = self._model.no_moments().shape

        def answer(moments: Floats) -> Answers:
            k = moments.shape[1]
            return Answers(self._test(moments.reshape(*shape, k), None), np.zeros(k))

        return answer

    def of_load(self, load: Load) -> Floats:
        """See `_ByBasis.of_load`."""
        return self._test(load.moments[..., None], load.blocks)[:, 0]

    def _test(self, moments: Floats, blocks: Floats | None) -> Floats:
        moments = moments[:, : self._blocks[0].interiors.count].reshape(-1, moments.shape[2])
        shares = [
            each.test_sources(moments)
            + (each.test_data(self._model.data) + (0 if blocks is None else each.test(blocks)))[
                :, None
            ]
            for each in self._blocks
        ]
        return total(self._model.operator.comm, np.vstack(shares))

    def _solve(self, rows: sparse.csr_array, tolerance: float) -> Adjoints:
        iteration = self._model.iteration
        coarse = self._model.operator.cells
        by_node = rows.T.tocsr()

        def loads_of(cells: Ints) -> Floats:
            nodes = coarse.num_nodes * cells[:, None] + np.arange(coarse.num_nodes)
            return by_node[nodes.ravel()].toarray().reshape(*nodes.shape, rows.shape[0])

        loaded, interiors = np.unique(rows.indices // coarse.num_nodes), iteration.interiors
        reduced = np.zeros((len(coarse.own), coarse.width + interiors.count, rows.shape[0]))
        reduced[loaded] = interiors.reduce(loads_of(loaded), loaded)
        flaw, reached = iteration.probes.flaw, np.inf
        if not flaw:
            adjoints, reached = iteration.solve_adjoint(loads_of, reduced, tolerance / MARGIN**2)
        if not reached <= tolerance:
            cause = (
                flaw or f"the adjoint residual stays at {reached:.1e}. Ask for a larger tolerance"
            )
            raise not_met(tolerance, f": {cause}", reached)
        return adjoints


def _is_array(values: Any) -> bool:
    """Tell an array, or a list of numbers, from a source."""
    if isinstance(values, list | tuple):
        return all(isinstance(each, numbers.Number) or _is_array(each) for each in values)
    return (
        not isinstance(values, ufl.classes.Expr)
        and hasattr(values, "__array__")
        and np.ndim(values) > 0
    )
