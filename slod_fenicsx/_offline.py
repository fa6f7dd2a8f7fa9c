"""The offline phase: building a space, or loading one."""

import dataclasses
import os

from ._basis.candidates import Candidates
from ._basis.rules import create_rule
from ._basis.settings import Settings
from ._coarse.system import CoarseSystem, project
from ._files.storage import read_space
from ._meshes.patches import maximal_patches, patches_around
from ._online.model import Model
from ._problem import ConvectionDiffusion, unwrap
from ._responses import PatchSolver, check_patch_size, find_congruent
from ._space import Space
from ._support.checks import check_number
from ._support.linear import Options
from ._support.parallel import check_same, shared_errors, single_threaded
from ._support.progress import Stopwatch, log
from ._tolerance import meet_tolerance


@single_threaded()
def create_space(
    problem: ConvectionDiffusion,
    layers: int = 2,
    *,
    tolerance: float | None = None,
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
        layers: How many layers of coarse cells surround a patch's centre. With a tolerance,
            the number that the search starts from.
        tolerance: A bound on the relative H¹ localization error, for cellwise constant sources
            and the problem's boundary data. Layers are added until it holds.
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
        ToleranceError: If no number of layers within reach meets the tolerance.
    """
    meshes = unwrap(problem).meshes
    comm = meshes.comm
    with shared_errors(comm):
        settings = Settings(layers, selection, backend, p, p_w, petsc_options, coarse_options)
        if tolerance is not None:
            check_number("tolerance", tolerance, 0, strict=True)
    check_same(comm, tolerance=tolerance, **vars(settings))
    check_patch_size(meshes.topology, settings.layers, settings.backend)
    if tolerance is None:
        return _build(problem, settings)
    return meet_tolerance(
        lambda count: _build(problem, dataclasses.replace(settings, layers=count)),
        settings.layers,
        tolerance,
    )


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
    equation = unwrap(problem)
    operator = equation.current_operator()
    check_same(operator.comm, coarse_options=coarse_options)
    timed = Stopwatch(operator.comm)
    with timed("reading"):
        settings, sigma, basis, projection = read_space(path, operator, coarse_options)
    with timed("factorization"):
        system = CoarseSystem(operator, basis, projection, coarse_options)
    with timed("monitor and lift"):
        return Space(problem, Model(equation, settings, basis, system, sigma), timed.seconds)


def _build(problem: ConvectionDiffusion, settings: Settings) -> Space:
    equation = unwrap(problem)
    operator = equation.current_operator()
    topology, comm, timed = operator.topology, operator.comm, Stopwatch(operator.comm)
    rule = create_rule(operator, settings)

    with timed("patches"):
        if rule.maximal_only:
            patches = maximal_patches(topology, settings.layers)
        else:
            patches = patches_around(topology, topology.own, settings.layers)
        congruent = find_congruent(operator, patches)
        counts = comm.allreduce(len(patches)), comm.allreduce(len(congruent))
        log(comm, "%d patches, of which %d are solved", *counts)

    with timed("cells"):
        distinct = [patches[members[0]] for members in congruent]
        solver = PatchSolver(operator, distinct, settings.backend, settings.petsc_options, patches)

    choice = None
    while choice is None:
        with timed("responses"):
            candidates = Candidates(operator, patches, congruent, solver, rule)
        with timed("selection"):
            choice = rule.choose(comm, patches, candidates.sources)

    with timed("basis"):
        sigma, basis = candidates.sigma(choice), candidates.into_basis(choice)
        del candidates, solver

    with timed("coarse matrix"):
        projection = project(operator, basis)
    with timed("factorization"):
        system = CoarseSystem(operator, basis, projection, settings.coarse_options)
    with timed("monitor and lift"):
        return Space(problem, Model(equation, settings, basis, system, sigma), timed.seconds)
