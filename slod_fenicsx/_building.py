"""The offline phase, which is the method on one screen."""

from ._accuracy.monitor import Sketch
from ._accuracy.sensitivity import Sensitivity
from ._basis.candidates import Candidates, check_basis_size
from ._basis.rules import choose_patches, create_rule, group_patches
from ._basis.settings import Settings
from ._coarse.system import CoarseSystem, integrate_basis
from ._equation.equation import Equation
from ._equation.operator import Operator
from ._files.storage import Contents
from ._meshes.polynomials import Polynomials, count_polynomials
from ._online.model import Model
from ._online.parametric import ParametricModel
from ._parameters.expansion import Expansion
from ._responses.cell_scales import CellScales
from ._responses.flux_norm import FluxNorm
from ._responses.flux_weights import FluxWeights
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
    topology, comm = operator.topology, operator.comm
    modes = 0 if trained is None else trained.shape[2]
    count = count_polynomials(operator.template.dim, settings.degree) + modes
    check_patch_size(topology, settings.layers, settings.degree, len(topology.own), modes)
    weights = FluxWeights(CellScales(operator))

    with timed("patches"):
        patches = choose_patches(weights.scales, settings, count)
        congruent = group_patches(operator, settings, patches)
        distinct = [patches[members[0]] for members in congruent]
        check_basis_size(operator, distinct, settings, count)
        counts = comm.allreduce(len(patches)), comm.allreduce(len(congruent))
        log(comm, "%d patches, of which %d are solved", *counts)

    with timed("cells"):
        interiors = Interiors(operator, Polynomials(operator.meshes, settings.degree), trained)
        solver = PatchSolver(interiors, distinct, settings.backend, settings.petsc_options)
        rule = create_rule(interiors, settings, patches)

    choice, norm = None, FluxNorm(operator, weights)
    while choice is None:
        with timed("responses"):
            candidates = Candidates(operator, patches, congruent, solver, rule, norm)
        with timed("selection"):
            choice = rule.choose(comm, patches, candidates.sources)

    with timed("basis"):
        del solver, rule
        sigma = candidates.sigma(choice)
        basis = candidates.into_basis(choice, count)
        del candidates
    contents = Contents(settings, sigma, basis, trained)
    return complete_model(equation, expansion, contents, interiors, weights, timed)


def operator_of(expansion: Expansion, trained: Floats | None) -> Operator:
    """Return the operator whose responses form the basis. Collective."""
    operator = expansion.reference.invertible
    return operator if trained is None else operator.without_congruence()


def complete_model(
    equation: Equation,
    expansion: Expansion,
    contents: Contents,
    interiors: Interiors,
    weights: FluxWeights,
    timed: Stopwatch,
) -> Model:
    """Return the model of a basis, with its coarse system factored. Collective."""
    settings, sigma, basis, trained, _, saved, levels = contents
    sensitivity = Sensitivity(weights, settings.degree, 0 if trained is None else trained.shape[2])
    if saved:
        integrals, sketch = saved.integrals, Sketch(*saved[2:])
        # A user's solver may be less exact than the one that the saved count is for.
        balances = saved.balances if settings.coarse_options is None else None
    else:
        with timed("coarse matrix"):
            integrals = integrate_basis(interiors, basis, weights.mobility)
        balances, sketch = None, None
    system = CoarseSystem(interiors, basis, integrals, settings.coarse_options, timed, balances)
    kind = ParametricModel if expansion.has_parameters else Model
    with timed("monitor and lift"):
        return kind(
            equation,
            expansion,
            settings,
            interiors,
            sensitivity,
            basis,
            system,
            sigma,
            sketch,
            levels,
        )
