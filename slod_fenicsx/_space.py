"""The SLOD space, and the online phase."""

import functools
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from scipy import sparse

from ._equation.coefficient import freeze_both
from ._files.hdf5 import write_tables
from ._online.error_estimate import (
    ErrorEstimate,
    answer_columns,
    estimate_error,
    judge_projection,
    solve_and_judge,
)
from ._online.fine_error import estimate_fine_error
from ._online.inspection import Inspector, Where
from ._online.measurement import meet_tolerance
from ._online.model import Answers, Model
from ._online.outputs import Outputs
from ._problem import Problem
from ._reduced.model import ReducedModel
from ._reduced.reducer import reduce_model
from ._selection.custom_rule import PatchSolution
from ._sources.sources import Source
from ._support.checks import check_flag, check_number, check_option
from ._support.exceptions import ToleranceError, not_met
from ._support.parallel import check_same, shared_errors, single_threaded
from ._support.progress import Stopwatch
from ._support.typing import Floats, Value
from ._time.checkpoint import read_checkpoint
from ._time.engines import Engines
from ._time.learned_engine import LEAST_TOLERANCE
from ._time.state_space import create_state_space
from ._time.stepper import Stepper, check_arguments, start_stepper
from ._training.trainer import read_request, train

METHODS = ("slod", "slod_galerkin", "collocation")


class Space:
    """A SLOD basis with its factored coarse system; `create_space` or `load_space` makes one.

    All methods are collective, and so is the first use of a property. Where one takes a
    ``cell``, give the coarse cell's global index in DOLFINx, or a point in it.

    Attributes:
        problem: The problem that it solves.
        dimension: The number of basis functions: one for each source on each coarse cell.
        degree: The total degree of the polynomial sources.
        modes: The number of trained sources beside them.
        layers: The layers of each patch.
        selection: The rule that chose the sources; ``"custom"`` for a function.
        backend: The backend that solved on the patches.
        sigma: The largest L² norm of a basis function's normal derivative on its rim.
        timings: The seconds that this rank spent in each phase of making the space.

    Example:
        >>> u = space.solve(1)
        >>> space.estimate_error(1).total < 1e-3
        True
    """

    def __init__(self, problem: Problem, model: Model, timings: dict[str, float]) -> None:
        self.problem, self.timings = problem, timings
        self.dimension, self.sigma, settings = model.basis.size, model.sigma, model.settings
        self.layers, self.selection = settings.layers, settings.selection
        self.degree, self.backend = settings.degree, settings.backend
        self.modes = model.interiors.count - model.interiors.polynomials.count
        self._model, self._meshes = model, model.operator.meshes
        self._inspector, self._engines = Inspector(model), Engines(model)

    def __repr__(self) -> str:
        return (
            f"<SLOD space of dimension {self.dimension}, degree={self.degree}, "
            f"layers={self.layers}, "
            f"selection={self.selection!r}, sigma={self.sigma:.1e}>"
        )

    @functools.cached_property
    def source_space(self) -> fem.FunctionSpace:
        """The polynomial sources, as a space on the coarse mesh. They need no fine assembly."""
        return self._model.interiors.polynomials.source_space()

    @single_threaded()
    def solve(
        self, f: Value, method: str = "slod_galerkin", *, tolerance: float | None = None
    ) -> fem.Function:
        """Solve for a source, with the present boundary values.

        Args:
            f: The source: a value, a `PointSource`, a linear form, or a list of them for their sum.
                A number or a Function of ``source_space`` is the fastest, as it needs no assembly.
            method: ``"slod_galerkin"`` tests with f itself, ``"slod"`` with its polynomial part,
                and ``"collocation"`` expands that part in the basis' sources.
            tolerance: The relative H¹ error to stay below, against the fine solution. The
                two-level iteration meets it, whatever the method. Its first use makes its factors.

        Returns:
            The solution, in ``problem.function_space``.

        Raises:
            ToleranceError: If rounding, or a singular system, keeps the tolerance out of reach.

        Example:
            >>> u = space.solve(lambda x: np.sin(9 * x[0]), tolerance=1e-8)
        """
        model, comm = self._model, self._meshes.comm
        with shared_errors(comm):
            check_option("method", method, METHODS)
        check_same(comm, method=method)
        self._check_tolerance(tolerance)
        model.refresh()
        load = model.read(Source("f", f, self._meshes))
        if tolerance is None:
            blocks = solve_and_judge(model, load, method).blocks
        else:
            with self._as_best_space():
                blocks = meet_tolerance(model, load, tolerance)
        return self._meshes.blocks.join(blocks, "solution")

    @single_threaded()
    def project(self, f: Value) -> Floats:
        """Return a source's polynomial part, as the rows that `solve_means` and outputs take.

        Polynomials approximate loads on points or on facets badly. A warning says if that matters.

        Example:
            >>> space.solve_means(space.project(lambda x: np.sin(3 * x[0]))).shape
            (16,)
        """
        interiors = self._model.interiors
        self._model.expansion.check_current()
        load = self._model.read(Source("f", f, self._meshes))
        moments = load.moments + (0 if load.blocks is None else interiors.moments(load.blocks))
        moments[:, interiors.polynomials.count :] = 0
        if load.narrow is not None:
            judge_projection(self._model, load, moments)
        return interiors.polynomials.as_rows(moments[:, : interiors.polynomials.count])

    @single_threaded()
    def solve_means(self, values: npt.ArrayLike) -> Floats:
        """Solve for polynomial sources, with no work on the fine mesh.

        Args:
            values: One source, shape (rows,), or k of them, shape (rows, k). There is a row for
                each coarse cell that this rank owns, or for each own dof of ``source_space``.

        Returns:
            The solutions' means on these cells, shape (cells,) or (cells, k).

        Example:
            >>> space.solve_means(np.random.default_rng(0).random((16, 1000))).shape
            (16, 1000)
        """
        model = self._model
        columns = model.interiors.polynomials.check_values(values)
        model.refresh(glance=True)

        def answer(moments: Floats) -> Answers:
            found, offsets = model.solve_columns(moments), model.lifted.means if model.lifted else 0
            return found._replace(values=model.system.means @ found.values + offsets)

        means = answer_columns(model, columns, answer, model.system.means.shape[0])
        return means.reshape(len(model.interiors.rows), *self._meshes.shape, *np.shape(values)[1:])

    @single_threaded()
    def prepare_outputs(
        self,
        *,
        points: npt.ArrayLike | None = None,
        functionals: Sequence[Any] = (),
        tolerance: float | None = None,
    ) -> Outputs:
        """Prepare linear outputs of the solution, so that they cost no work on the fine mesh.

        Args:
            points: Where to evaluate the solution, shape (n, dim); the same on every rank, and
                at most 100,000.
            functionals: Linear UFL forms in a test function of ``problem.function_space``.
            tolerance: If given, the iteration solves each output's adjoint problem. An output is
                then the fine solution's, to this fraction of the output for the constant max |u|.

        Returns:
            A function from sources to the outputs, points first.

        Raises:
            ToleranceError: If rounding, or a singular system, keeps the tolerance out of reach.

        Example:
            >>> sensors = space.prepare_outputs(points=[(0.5, 0.5), (0.8, 0.6)])
            >>> sensors(np.ones((16, 1000))).shape
            (2, 1000)
        """
        self._check_tolerance(tolerance)
        self._model.refresh()
        with self._as_best_space():
            return Outputs(self._model, points, functionals, tolerance)

    @single_threaded()
    def estimate_error(self, f: Value, *, measured: bool = False) -> ErrorEstimate:
        """Estimate the error of ``solve(f)`` against the fine solution, without a fine solve.

        Args:
            f: The source.
            measured: Whether to take the distance from the converged two-level iteration. That is
                right to about 10%, and the default to a factor 2. It is always measured in a
                space with parameters, and where rounding errors dominate it.

        Example:
            >>> space.estimate_error(1, measured=True).total < 1e-3
            True
        """
        with shared_errors(self._meshes.comm):
            check_flag("measured", measured)
        check_same(self._meshes.comm, measured=bool(measured))
        self._model.refresh()
        return estimate_error(self._model, Source("f", f, self._meshes), measured=measured)

    @single_threaded()
    def estimate_fine_error(self, f: Value) -> float:
        """Estimate the relative H¹ error of the fine solution against the PDE's.

        More ``refinements`` or a higher ``element_degree`` reduce it; nothing in the space does.
        For a point source in 2D or 3D it is infinite, as the PDE's solution is not in H¹.

        Example:
            >>> round(space.estimate_fine_error(1), 1)  # The layers are hardly resolved.
            0.2
        """
        self._model.refresh()
        return estimate_fine_error(self._model, f)

    @single_threaded()
    def create_stepper(
        self,
        dt: float,
        initial: Value = 0,
        *,
        capacity: Value = 1,
        scheme: str = "bdf2",
        time: float = 0,
        reaction: Value = 0,
        tolerance: float | None = None,
    ) -> Stepper:
        """Return a time stepper for s ∂ₜu − div(κ∇u) + b·∇u + c u = f in this space.

        Args:
            dt: The step; ``stepper.dt`` may change it later.
            initial: The value of u at the start.
            capacity: s, a positive scalar.
            scheme: ``"euler"``, ``"bdf2"`` or ``"crank_nicolson"``.
            time: The time at the start.
            reaction: What this stepper adds to the problem's c.
            tolerance: The L² error to stay below, against the fine stepper and relative to the
                largest ‖u − m‖ so far, where m is the median of the initial value. The stepper
                learns a basis for this, and later steppers of this space start with it. It follows
                Constants in the coefficients, whether or not the space was trained for them.

        Example:
            >>> stepper = space.create_stepper(0.05, tolerance=1e-6)
            >>> stepper.advance_to(1.0, slod.PointSource([(0.3, 0.4)]))
            >>> stepper.estimate_error() < 1e-6
            True
        """
        check_arguments(self._meshes, dt, scheme, time)
        self._check_tolerance(tolerance, LEAST_TOLERANCE)
        coefficients = freeze_both(self._model.operator, capacity, reaction)
        engine = self._engines.create(coefficients, tolerance)
        return start_stepper(engine, dt, scheme, initial, time)

    @single_threaded()
    def load_stepper(
        self, path: str | os.PathLike[str], *, capacity: Value = None, reaction: Value = None
    ) -> Stepper:
        """Resume a run from what ``stepper.save`` wrote, on any number of ranks.

        Args:
            path: The checkpoint.
            capacity: The run's capacity; by default its saved values. Give it if it holds a
                ``fem.Constant`` or a ``fem.Function``, which no file can keep.
            reaction: Likewise, the run's own reaction.

        Raises:
            ValueError: If the file is damaged, has a newer format, or is for another problem.

        Example:
            >>> space.create_stepper(0.1, time=2).save("run.h5")
            >>> space.load_stepper("run.h5").time
            2.0
        """
        return Stepper(
            *read_checkpoint(path, self._model.equation, self._engines, capacity, reaction)
        )

    @single_threaded()
    def state_space(
        self,
        inputs: Sequence[Value],
        *,
        points: npt.ArrayLike | None = None,
        functionals: Sequence[Any] = (),
        capacity: Value = 1,
    ) -> tuple[sparse.csr_array, ...]:
        """Return (A, B, C, E) with E x′ = A x + B w and y = C x, whole on every rank.

        The source is Σ wᵢ inputsᵢ, and the boundary data are zero. The outputs y are those of
        `prepare_outputs`.

        Example:
            >>> A, B, C, E = space.state_space([1], points=[(0.5, 0.5)])
            >>> B.shape, C.shape
            ((96, 1), (1, 96))
        """
        self._model.expansion.check_current()
        return create_state_space(self._engines, inputs, points, functionals, capacity)

    @single_threaded()
    def reduce(
        self,
        inputs: Sequence[Value],
        *,
        points: npt.ArrayLike | None = None,
        functionals: Sequence[Any] = (),
        parameters: Mapping[fem.Constant, Any] | None = None,
        capacity: Value = 1,
        dt: float | None = None,
        steps: int | None = None,
        tolerance: float = 1e-3,
    ) -> ReducedModel:
        """Return a small model from some inputs to some outputs, which needs no mesh.

        This space and the values of the Constants stay as they are.

        Args:
            inputs: Each is a source, or a scalar Constant in which the boundary data are linear.
                Boundary data that no input scales count as zero.
            points: The first outputs, as in `prepare_outputs`.
            functionals: The others.
            parameters: As in `train`; a Constant may be in the capacity too.
            capacity: As in `create_stepper`.
            dt: The step of its runs. With none, the model is steady.
            steps: How many steps these runs have at most.
            tolerance: The outputs' relative error against the fine model, over the ranges.

        Raises:
            ToleranceError: If that is out of reach.

        Example:
            >>> model = space.reduce([1], points=[(0.5, 0.5)], dt=0.05, steps=20)
            >>> model.simulate(np.ones((20, 1))).shape
            (20, 1)
        """
        outputs, timing = (points, functionals), (dt, steps)
        with self._as_best_space():
            return reduce_model(
                self._model, inputs, outputs, parameters, capacity, timing, tolerance
            )

    @single_threaded()
    def train(
        self,
        *,
        parameters: Mapping[fem.Constant, Any] | None = None,
        dt: float | None = None,
        capacity: Value = 1,
        sources: Sequence[Value] = (),
        modes: int = 14,
        tolerance: float | None = None,
    ) -> "Space":
        """Return a new space, whose cells have trained sources beside their polynomials.

        This space and the values of the Constants stay as they are. A space that is trained again
        keeps its parameters and its ``dt``, unless the call gives them anew.

        Args:
            parameters: Constants in the coefficients, in a Robin coefficient or in your forms, each
                with its least and its greatest value. The new space follows their present values.
            dt: Train for time stepping with about this step. Other steps still work.
            capacity: That of the runs to train for.
            sources: Sources that you mean to bring. They join the random ones.
            modes: The trained sources on each coarse cell.
            tolerance: Choose ``modes`` so that samples that were held back meet this relative
                error: in H¹ for steady solutions, and in L² for runs.

        Raises:
            ToleranceError: If no number of modes within reach does.

        Example:
            >>> family = space.train(parameters={eps: (0.02, 0.1)}, modes=6)
            >>> eps.value = 0.08
            >>> u = family.solve(1)
            >>> eps.value = 0.05
        """
        request = read_request(self._model, parameters, dt, capacity, sources, modes, tolerance)
        timed = Stopwatch(self._meshes.comm)
        model, error = train(self._model, request, timed)
        space = Space(self.problem, model, timed.seconds)
        if tolerance is not None and not error <= tolerance:
            cause = (
                f"; the least error on samples that were held back is {error:.1e}, with "
                f"modes={space.modes}. Take narrower ranges, a higher degree or a finer coarse "
                "mesh, or use that space, which is this exception's .space"
            )
            raise not_met(tolerance, cause, error, space)
        return space

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the space to an HDF5 file for `load_space`; a failure leaves an old file whole."""
        write_tables(self._meshes.comm, path, *self._model.describe())

    def basis_function(self, cell: Where, index: int = 0) -> fem.Function:
        """Return a basis function that belongs to a coarse cell, on the fine mesh.

        A cell has one for each of its polynomials, and ``index`` counts them.
        """
        return self._inspector.function(cell, index)

    def basis_source(self, cell: Where, index: int = 0) -> fem.Function:
        """Return a `basis_function`'s source, of unit L² norm, in ``source_space``.

        In a trained space this is the source's polynomial part.
        """
        return self._inspector.source(cell, index)

    def basis_patch(self, cell: Where, index: int = 0) -> fem.Function:
        """Return the indicator of a `basis_function`'s patch, on the coarse mesh."""
        return self._inspector.support(cell, index)

    @single_threaded()
    def basis_matrix(self) -> sparse.csr_array:
        """Return Φ, with a row for each own dof and a column for each basis function."""
        return self._inspector.matrix()

    @single_threaded()
    def solve_patch(self, cell: Where, layers: int | None = None) -> PatchSolution:
        """Solve for each source on the patch around a cell. Every rank gets the whole result.

        The patch has the space's number of ``layers`` unless you give another.
        """
        return self._inspector.solve_patch(cell, self.layers if layers is None else layers)

    def patch_eigenvalues(self, cell: Where, layers: int | None = None) -> Floats:
        """Return the ``eigenvalues`` of `solve_patch`, in rising order."""
        return self.solve_patch(cell, layers).eigenvalues

    def patch_weights(self, cell: Where) -> fem.Function:
        """Return the weighted selection's weights on the patch around a cell, and zero outside."""
        return self._inspector.weights(cell)

    @functools.cached_property
    def riesz_constant(self) -> float:
        """The least C with ‖c‖²/C ≤ ‖Σ c_j g_j‖² ≤ C ‖c‖², for the basis' sources g_j."""
        return self._inspector.riesz_constant()

    def _check_tolerance(self, tolerance: float | None, least: float = 0) -> None:
        with shared_errors(self._meshes.comm):
            if tolerance is not None:
                check_number("tolerance", tolerance, least, strict=not least)
        check_same(self._meshes.comm, tolerance=tolerance)

    @contextmanager
    def _as_best_space(self) -> Iterator[None]:
        try:
            yield
        except ToleranceError as failure:
            failure.space = self
            raise


def model_of(space: Space) -> Model:
    """Return a space's inner object."""
    return space._model
