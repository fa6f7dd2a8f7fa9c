"""The offline phase: building a space, or loading one."""

import functools
import os
from collections.abc import Sequence

import numpy as np

from ._basis.candidates import Candidates, check_basis_size
from ._basis.rules import create_patches, create_rule
from ._basis.settings import Settings
from ._coarse.system import CoarseSystem
from ._equation.sensitivity import Sensitivity
from ._equation.sources import Source
from ._files.storage import Contents, read_space
from ._meshes.polynomials import Polynomials, check_degree
from ._online.model import Model
from ._problem import ConvectionDiffusion, unwrap
from ._responses.flux_norm import FluxNorm
from ._responses.interiors import Interiors
from ._responses.layout import find_congruent
from ._responses.solver import PatchSolver, check_patch_size
from ._space import Space
from ._support.checks import check_number, check_type, describe
from ._support.linear import Options
from ._support.parallel import check_same, shared_errors, single_threaded
from ._support.progress import Stopwatch, log
from ._support.typing import Value
from ._tolerance import choose_degree_and_layers, choose_layers


class _Default(int):
    """A number that can be told from an equal one that the user gave."""


DEFAULT_LAYERS = _Default(2)


@single_threaded()
def create_space(
    problem: ConvectionDiffusion,
    layers: int = DEFAULT_LAYERS,
    *,
    degree: int = 0,
    tolerance: float | None = None,
    sources: Sequence[Value] | None = None,
    selection: str = "global",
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
            the least degree. ``degree=2, layers=1`` suits most problems.
        tolerance: A bound on the relative H¹ error. Without ``sources`` it bounds the localization
            error, for the space's polynomial sources and the boundary data, by adding layers.
        sources: A list of sources, for each of which the tolerance then bounds the total error, as
            it does for the boundary data alone. The cheapest degree and layers are chosen.
        selection: ``"global"`` chooses all sources together; ``"weighted"`` is the paper's rule.
        backend: ``"condensed"``, ``"submesh"``, or ``"auto"`` for the faster one.
        p: The weighted selection's parameter p.
        p_w: The weighted selection's parameter p_w.
        petsc_options: Options for the KSP on each patch, which only the submesh backend has.
        coarse_options: Options for the coarse KSP. Any dict, even an empty one, spreads the
            coarse matrix and its solver over the ranks.

    Raises:
        LocalSolveError: If the problem on a patch cannot be solved.
        SingularBasisError: If the chosen sources do not form a basis.
        ToleranceError: If no space within reach meets the tolerance.
    """
    meshes = unwrap(problem).meshes
    comm = meshes.comm
    if sources is not None and layers is DEFAULT_LAYERS:
        layers = 1
    with shared_errors(comm):
        options = (petsc_options, coarse_options)
        settings = Settings(layers, degree, selection, backend, p, p_w, *options)
        check_degree(meshes.template, settings.degree)
        if tolerance is not None:
            check_number("tolerance", tolerance, 0, strict=True)
        if sources is not None:
            check_type("sources", sources, list if not isinstance(sources, tuple) else tuple)
            if tolerance is None:
                raise ValueError(f"sources={describe(sources)} needs a tolerance, got None")
    count = None if sources is None else len(sources)
    check_same(comm, tolerance=tolerance, **{"the number of sources": count}, **vars(settings))
    if tolerance is None:
        return _build(problem, settings)
    build = functools.partial(_build, problem)
    if sources is None:
        return choose_layers(build, settings, tolerance)
    named = [Source(f"sources[{i}]", f, meshes) for i, f in enumerate(sources)]
    return choose_degree_and_layers(build, settings, tolerance, named, meshes.topology)


@single_threaded()
def load_space(
    path: str | os.PathLike[str],
    problem: ConvectionDiffusion,
    *,
    coarse_options: Options | None = None,
) -> Space:
    """Load a space that ``space.save`` wrote, on any number of ranks. Collective.

    Args:
        path: The file.
        problem: The problem that the space was built for. Its boundary values may differ.
        coarse_options: As for `create_space`.

    Raises:
        ValueError: If the file is damaged, has a newer format, or is for another problem.
    """
    operator = unwrap(problem).current_operator()
    check_same(operator.comm, coarse_options=coarse_options)
    timed = Stopwatch(operator.comm)
    with timed("reading"):
        contents = read_space(path, operator, coarse_options)
    with timed("cells"):
        interiors = Interiors(operator, Polynomials(operator.meshes, contents.settings.degree))
        interiors.condense(np.empty(0, np.int64))
    return _complete(problem, contents, interiors, timed)


def _build(problem: ConvectionDiffusion, settings: Settings) -> Space:
    equation = unwrap(problem)
    operator = equation.current_operator()
    topology, comm, timed = operator.topology, operator.comm, Stopwatch(operator.comm)
    check_patch_size(topology, settings.layers, settings.degree, len(topology.own))
    rule, sensitivity = create_rule(operator, settings), Sensitivity(operator, settings.degree)

    with timed("patches"):
        shapes = create_patches(operator, sensitivity, settings)
        patches = shapes.maximal() if rule.maximal_only else shapes.around(topology.own)
        congruent = find_congruent(operator, patches)
        distinct = [patches[members[0]] for members in congruent]
        check_basis_size(operator, distinct, settings)
        counts = comm.allreduce(len(patches)), comm.allreduce(len(congruent))
        log(comm, "%d patches, of which %d are solved", *counts)

    with timed("cells"):
        interiors = Interiors(operator, Polynomials(operator.meshes, settings.degree))
        solver = PatchSolver(interiors, distinct, settings.backend, settings.petsc_options)

    choice, norm = None, FluxNorm(operator, sensitivity)
    while choice is None:
        with timed("responses"):
            candidates = Candidates(operator, patches, congruent, solver, rule, norm)
        with timed("selection"):
            choice = rule.choose(comm, patches, candidates.sources)

    with timed("basis"):
        del solver
        sigma = candidates.sigma(choice)
        basis = candidates.into_basis(choice, interiors.polynomials.count)
        del candidates
    return _complete(problem, Contents(settings, sigma, basis), interiors, timed)


def _complete(
    problem: ConvectionDiffusion, contents: Contents, interiors: Interiors, timed: Stopwatch
) -> Space:
    settings, sigma, basis = contents
    sensitivity = Sensitivity(interiors.operator, settings.degree)
    system = CoarseSystem(interiors, basis, sensitivity.mobility, settings.coarse_options, timed)
    with timed("monitor and lift"):
        model = Model(unwrap(problem), settings, interiors, sensitivity, basis, system, sigma)
    return Space(problem, model, timed.seconds)
