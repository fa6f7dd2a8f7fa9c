"""The offline phase: building a space, or loading one."""

import functools
import os
from collections.abc import Sequence

from ._basis.settings import SELECTIONS, Settings
from ._building import build_model
from ._loading import load_model
from ._online.model import Model
from ._parameters.expansion import Expansion
from ._problem import Problem, unwrap
from ._selection.custom_rule import Selection
from ._sources.sources import Source
from ._space import Space
from ._support.checks import check_number, check_option, check_type, describe
from ._support.linear import Options
from ._support.parallel import check_same, shared_errors, single_threaded
from ._support.progress import Stopwatch
from ._support.typing import Value
from ._tolerance import choose_degree_and_layers, choose_layers


class _Default(int):
    """A number that can be told from an equal one that the user gave."""


DEFAULT_LAYERS = _Default(2)


@single_threaded()
def create_space(
    problem: Problem,
    layers: int = DEFAULT_LAYERS,
    *,
    degree: int = 0,
    tolerance: float | None = None,
    sources: Sequence[Value] | None = None,
    selection: str | Selection = "global",
    backend: str = "auto",
    p: float = 1.5,
    p_w: float = 2,
    petsc_options: Options | None = None,
    coarse_options: Options | None = None,
) -> Space:
    """Build the SLOD space of a problem. Collective.

    Args:
        problem: The equation, with the present values of its coefficients.
        layers: How many layers of coarse cells surround a patch's centre. With a tolerance, the
            least number; if you give ``sources`` and leave it out, that is 1.
        degree: The total degree of the polynomial sources on each coarse cell. With ``sources``,
            the least degree. Take 2 for most problems: with one layer on nested meshes, and with
            two on clusters.
        tolerance: The estimated relative H¹ error to stay below. Without ``sources`` that is the
            localization error for polynomial sources and the boundary data, and layers are added.
        sources: A list of sources. The tolerance is then for the total error of each, and of the
            boundary data alone. The cheapest degree and layers are chosen.
        selection: ``"global"`` chooses all sources together; ``"weighted"`` is the paper's rule.
            Or a function that takes each cell's `PatchSolution`, and returns that cell's sources
            as columns of coefficients. It must not communicate. A tolerance keeps its ``degree``.
        backend: ``"condensed"``, ``"submesh"``, or ``"auto"`` for the faster one.
        p: The weighted selection keeps the eigenvalues λ/λ_max ≤ (λ_min/λ_max)^(1/p).
        p_w: It weighs a cell by this power of its distance from the cell downstream of the centre.
        petsc_options: Options for the KSP on each patch, which only the submesh backend has.
        coarse_options: Options for the coarse KSP. Any dict, even an empty one, spreads the
            coarse matrix and its solver over the ranks.

    Raises:
        LocalSolveError: If the problem on a patch cannot be solved.
        SingularBasisError: If the chosen sources do not form a basis.
        ToleranceError: If no space within reach meets the tolerance.

    Example:
        >>> slod.create_space(problem, degree=2, layers=1).dimension  # 6 for each coarse cell
        96
    """
    meshes = unwrap(problem).meshes
    comm = meshes.comm
    if sources is not None and layers is DEFAULT_LAYERS:
        layers = 1
    with shared_errors(comm):
        if callable(selection):
            name, rule = "custom", selection
        else:
            check_option("selection", selection, SELECTIONS)
            name, rule = selection, None
        options = (petsc_options, coarse_options)
        settings = Settings(layers, degree, name, backend, p, p_w, *options, rule)
        meshes.check_degree(settings.degree)
        if tolerance is not None:
            check_number("tolerance", tolerance, 0, strict=True)
        if sources is not None:
            check_type("sources", sources, list if not isinstance(sources, tuple) else tuple)
            if tolerance is None:
                raise ValueError(f"sources={describe(sources)} needs a tolerance, got None")
    count = None if sources is None else len(sources)
    shared = vars(settings) | {"rule": None, "the number of sources": count}
    check_same(comm, tolerance=tolerance, **shared)
    if tolerance is None:
        return _build(problem, settings)
    unwrap(problem).current_operator().check_steady()
    build = functools.partial(_build, problem)
    if sources is None:
        return choose_layers(build, settings, tolerance)
    named = [Source(f"sources[{i}]", f, meshes) for i, f in enumerate(sources)]
    return choose_degree_and_layers(build, settings, tolerance, named, meshes)


@single_threaded()
def load_space(
    path: str | os.PathLike[str], problem: Problem, *, coarse_options: Options | None = None
) -> Space:
    """Load a space that ``space.save`` wrote, on any number of ranks. Collective.

    Args:
        path: The file.
        problem: The problem that the space was built for. Its boundary values may differ.
        coarse_options: As for `create_space`.

    Raises:
        ValueError: If the file is damaged, has a newer format, or is for another problem.

    Example:
        >>> space.save("space.h5")
        >>> slod.load_space("space.h5", problem).degree
        2
    """
    equation = unwrap(problem)
    check_same(equation.meshes.comm, coarse_options=coarse_options)
    timed = Stopwatch(equation.meshes.comm)
    return _finish(problem, load_model(path, equation, coarse_options, timed), timed)


def _build(problem: Problem, settings: Settings) -> Space:
    equation = unwrap(problem)
    timed = Stopwatch(equation.meshes.comm)
    model = build_model(equation, Expansion(equation.current_operator()), settings, timed)
    with timed("monitor and lift"):
        _ = model.sizes, model.errors  # So that the first answer is as quick as any.
    return _finish(problem, model, timed)


def _finish(problem: Problem, model: Model, timed: Stopwatch) -> Space:
    with timed("factorization"):
        model.system.factor()
    return Space(problem, model, timed.seconds)
