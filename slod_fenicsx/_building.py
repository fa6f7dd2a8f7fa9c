"""The offline phase, which is the method on one screen."""

from ._basis.candidates import Candidates, check_basis_size
from ._basis.rules import choose_patches, create_rule, group_patches
from ._basis.settings import Settings
from ._coarse.system import CoarseSystem, integrate_basis
from ._equation.equation import Equation
from ._equation.operator import Operator
from ._files.storage import Contents
from ._online.model import Model
from ._online.parametric import ParametricModel
from ._parameters.expansion import Expansion
from ._responses.interiors import Interiors
from ._responses.solver import PatchSolver, check_patch_size
from ._support.progress import Stopwatch, log
from ._support.typing import Floats


def build_model(
    equation: Equation,
    expansion: Expansion,
    settings: Settings,
    timed: Stopwatch,
    trained: Floats | None = None,
) -> Model:
    """Build the basis and its coarse system. Collective.

    Args:
        equation: The problem.
        expansion: Its operator. The basis is built for the reference.
        settings: The user's choices.
        timed: Times the phases.
        trained: The loads of each own cell's sources beside the polynomials, if any.
    """
    operator = operator_of(expansion, trained)
    coarse, comm = operator.cells, operator.comm
    modes = 0 if trained is None else trained.shape[2]
    count = coarse.count_polynomials(settings.degree) + modes
    check_patch_size(coarse, settings.layers, settings.degree, len(coarse.own), modes)

    with timed("patches"):
        patches = choose_patches(operator, settings, count)
        congruent = group_patches(operator, settings, patches)
        distinct = [patches[members[0]] for members in congruent]
        check_basis_size(operator, distinct, settings, count)
        counts = comm.allreduce(len(patches)), comm.allreduce(len(congruent))
        log(comm, "%d patches, of which %d are solved", *counts)

    with timed("cells"):
        interiors = Interiors(operator, operator.meshes.polynomials(settings.degree), trained)
        solver = PatchSolver(interiors, distinct, settings.backend, settings.petsc_options)
        rule = create_rule(interiors, settings, patches)

    choice = None
    while choice is None:
        with timed("responses"):
            candidates = Candidates(operator, patches, congruent, solver, rule)
        with timed("selection"):
            choice = rule.choose(comm, patches, candidates.sources)

    with timed("basis"):
        del solver, rule
        sigma = candidates.sigma(choice)
        basis = candidates.into_basis(choice, count)
        del candidates
    contents = Contents(settings, sigma, basis, trained)
    return complete_model(equation, expansion, contents, interiors, timed)


def operator_of(expansion: Expansion, trained: Floats | None) -> Operator:
    """Return the operator whose responses form the basis. Collective."""
    operator = expansion.reference.invertible
    return operator if trained is None else operator.without_congruence()


def complete_model(
    equation: Equation,
    expansion: Expansion,
    contents: Contents,
    interiors: Interiors,
    timed: Stopwatch,
) -> Model:
    """Return the model of a basis, with its coarse system. Collective."""
    integrals, options = contents.integrals, contents.settings.coarse_options
    with timed("coarse matrix"):
        integrals = integrals or integrate_basis(interiors, contents.basis)
    # A user's solver may be less exact than the one that the saved count is for.
    balances = contents.balances if options is None else None
    system = CoarseSystem(interiors, contents.basis, integrals, options, timed, balances)
    kind = ParametricModel if expansion.has_parameters else Model
    with timed("monitor and lift"):
        return kind(equation, expansion, contents, interiors, system)
