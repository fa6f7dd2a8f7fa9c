"""The patches and the selection rules, set up for a problem."""

import numpy as np

from .._equation.operator import Operator
from .._equation.sampled_operator import SampledOperator
from .._interface.patches import Patch, Patches, cells_of
from .._responses.interiors import Interiors
from .._responses.layout import find_congruent
from .._responses.plain import create_plain_backend
from .._selection.base import Rule
from .._selection.custom_rule import CustomRule
from .._selection.global_rule import GlobalRule
from .._selection.weighted_rule import WeightedRule
from .._support.typing import Ints
from .settings import Settings

# We choose no patch with more sources than about this, as its eigenproblem takes a second then.
MOST_SOURCES = 1600


def create_patches(operator: Operator, settings: Settings, count: int) -> Patches:
    """Return the patches for ``count`` sources a cell. For one, they are the paper's."""
    coarse = operator.cells
    if count == 1:
        return Patches(coarse, settings.layers)
    return Patches(coarse, settings.layers, find_lines(operator, settings.layers, count))


def find_lines(operator: Operator, layers: int, count: int) -> Ints | None:
    """Label the lines of cells that are short enough to join such patches whole. Collective."""
    lines_in_patch = (2 * layers + 1) ** (operator.cells.dim - 1)
    return operator.scales.find_lines(MOST_SOURCES // (lines_in_patch * count))


def choose_patches(operator: Operator, settings: Settings, count: int) -> list[Patch]:
    """Return the patches that this rank solves on."""
    coarse = operator.cells
    if settings.selection != "global":
        return Patches(coarse, settings.layers).around(coarse.own)
    return create_patches(operator, settings, count).maximal(coarse.overlap(settings.layers))


def group_patches(operator: Operator, settings: Settings, patches: list[Patch]) -> list[list[int]]:
    """Sort the patches into sets that share their candidates. Collective."""
    if settings.selection == "custom":  # A user's rule may tell congruent patches apart.
        return [[index] for index in range(len(patches))]
    return find_congruent(operator, patches)


def create_rule(interiors: Interiors, settings: Settings, patches: list[Patch]) -> Rule:
    """Return the rule that the settings name, for this rank's patches. Collective."""
    coarse = interiors.operator.cells
    if settings.selection == "global":
        return GlobalRule(coarse.midpoints, settings.layers, interiors.count, coarse.reserve)
    if settings.rule is None:
        return create_weighted_rule(interiors.operator, settings)
    submeshes = create_plain_backend(interiors, cells_of(patches), settings.petsc_options)
    return CustomRule(settings.rule, np.argsort(coarse.by_dolfinx_index), submeshes.functions)


def create_weighted_rule(operator: Operator, settings: Settings) -> WeightedRule:
    """Return the paper's rule. Collective."""
    if not isinstance(operator, SampledOperator):
        raise ValueError(
            "selection='weighted' and its weights need a coarse mesh and a velocity, which a "
            "ConvectionDiffusion on create_mesh_pair has; take selection='global', or a function"
        )
    coarse, velocities = operator.cells, operator.coefficients.mean_velocity
    return WeightedRule(coarse.midpoints, coarse.sides, velocities, settings.p, settings.p_w)
