"""From a saved space to its model."""

import dataclasses
from typing import Any

import numpy as np

from ._building import build_model, complete_model, operator_of
from ._equation.equation import Equation
from ._equation.operator import Operator
from ._files.storage import as_recorded, read_family, read_space
from ._meshes.meshes import Polynomials
from ._online.model import Model
from ._online.parametric import Calibration, ParametricModel
from ._parameters.expansion import Expansion
from ._parameters.interpolation import Interpolant, Interpolation
from ._parameters.parameters import Parameters, count_components
from ._responses.interiors import Interiors
from ._support.arrays import SAME_DATA
from ._support.parallel import total
from ._support.progress import Stopwatch, log
from ._support.rounding import NEGLIGIBLE


def load_model(
    path: Any, equation: Equation, coarse_options: Any, timed: Stopwatch, *, embedded: bool = False
) -> Model:
    """Read a basis, and work out the rest from the problem. Collective.

    If the file's quadrature rule gave other matrices than ours does, the basis is built anew, with
    the saved settings and trained sources.
    """
    comm, kind = equation.meshes.comm, "checkpoint" if embedded else "saved space"
    recorded = as_recorded(path, equation, kind)
    family = read_family(path, comm, kind)
    saved = (
        _restore_interpolation(path, recorded, family)
        if family
        else Expansion(recorded.current_operator())
    )
    with timed("reading"):
        contents = read_space(
            path, saved.reference.invertible, saved.witnesses(), coarse_options, embedded=embedded
        )
    expansion = saved if recorded is equation else saved.of(equation)
    operator = operator_of(expansion, contents.trained)
    polynomials = operator.meshes.polynomials(contents.settings.degree)
    if recorded is equation or _agree(saved.reference.invertible, operator, polynomials):
        interiors = Interiors(operator, polynomials, contents.trained)
        model = complete_model(equation, expansion, contents, interiors, timed)
    else:
        log(comm, "%s has another quadrature rule, so its basis is built anew", path)
        settings = contents.settings
        if settings.selection == "custom":  # No file holds the user's function.
            settings = dataclasses.replace(settings, selection="global")
        model = build_model(equation, expansion, settings, timed, contents.trained)
    if family and isinstance(model, ParametricModel):
        model.calibration = Calibration(
            *(family[f"held_back_{name}"] for name in Calibration._fields)
        )
    return model


def _agree(first: Operator, second: Operator, polynomials: Polynomials) -> bool:
    """Tell whether two operators have the same matrices and loads, but for rounding."""
    both, robin = [each.elements(polynomials) for each in (first, second)], second.own_robin
    differs = bool(
        (abs(first.own_robin - robin).sum(axis=1) > NEGLIGIBLE * abs(robin).sum(axis=1)).any()
    )
    for cell in np.arange(len(first.cells.own))[:, None]:
        for old, new in zip(
            *((each.matrices(cell), each.integrals(cell)[0]) for each in both), strict=True
        ):
            sizes = np.abs(new).max(axis=(-2, -1), keepdims=True)
            differs = differs or bool((np.abs(old - new) > SAME_DATA * sizes).any())
    return not total(first.comm, differs)


def _restore_interpolation(path: Any, equation: Equation, family: dict[str, Any]) -> Interpolation:
    places, box, sizes = family["places"], family["box"], np.array(count_components(equation))
    interpolant = Interpolant(*(family[name] for name in Interpolant._fields))
    meshes = equation.meshes
    fits = places.max() < len(sizes) and sizes[places].sum() == box.shape[1]
    bounds = meshes.cells.num_cells, meshes.cells.num_fine_cells
    if fits and (interpolant.sites[:, 1:3] < bounds).all():
        expansion = Interpolation(equation, Parameters(equation, places, box), interpolant)
        if expansion.matches_problem():
            return expansion
    raise ValueError(
        f"problem does not match the space in {str(path)!r}, which was trained for another mesh, "
        "or for other parameters or coefficients. Make the Constants in the same order as then"
    )
