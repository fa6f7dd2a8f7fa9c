"""The patches and the selection rules, set up for a problem."""

import numpy as np

from .._equation.operator import Operator
from .._meshes.patches import Patch, Patches, cells_of
from .._responses.cell_scales import CellScales
from .._responses.interiors import Interiors
from .._responses.layout import find_congruent
from .._responses.submesh import SubmeshBackend
from .._selection.base import Rule
from .._selection.custom_rule import CustomRule
from .._selection.global_rule import GlobalRule
from .._selection.weighted_rule import WeightedRule
from .settings import Settings

# We choose no patch with more sources than about this, as its eigenproblem takes a second then.
MOST_SOURCES = 1600

# Neighbouring tetrahedra have nearly the same patch. With one layer, a patch absorbs those that
# have this share of their cells in it, which about halves their number.
TETRAHEDRAL_OVERLAP = 0.85


def create_patches(scales: CellScales, settings: Settings, count: int) -> Patches:
    """Return the patches for ``count`` sources a cell. For one, they are the paper's."""
    topology, dim = scales.operator.topology, scales.operator.template.dim
    if count == 1:
        return Patches(topology, settings.layers)
    lines_in_patch = (2 * settings.layers + 1) ** (dim - 1)
    longest = MOST_SOURCES // (lines_in_patch * count)
    return Patches(topology, settings.layers, scales.find_lines(longest))


def choose_patches(scales: CellScales, settings: Settings, count: int) -> list[Patch]:
    """Return the patches that this rank solves on."""
    topology = scales.operator.topology
    if settings.selection != "global":
        return Patches(topology, settings.layers).around(topology.own)
    patches = create_patches(scales, settings, count)
    is_redundant = topology.template.cell_name == "tetrahedron" and settings.layers == 1
    return patches.maximal(TETRAHEDRAL_OVERLAP if is_redundant else 1)


def group_patches(operator: Operator, settings: Settings, patches: list[Patch]) -> list[list[int]]:
    """Sort the patches into sets that share their candidates. Collective."""
    if settings.selection == "custom":  # A user's rule may tell congruent patches apart.
        return [[index] for index in range(len(patches))]
    return find_congruent(operator, patches)


def create_rule(interiors: Interiors, settings: Settings, patches: list[Patch]) -> Rule:
    """Return the rule that the settings name, for this rank's patches. Collective."""
    topology = interiors.operator.topology
    if settings.selection == "global":
        return GlobalRule(topology.midpoints, settings.layers, interiors.count)
    if settings.rule is None:
        return create_weighted_rule(interiors.operator, settings)
    submeshes = SubmeshBackend(interiors, cells_of(patches), settings.petsc_options)
    return CustomRule(settings.rule, np.argsort(topology.by_dolfinx_index), submeshes.functions)


def create_weighted_rule(operator: Operator, settings: Settings) -> WeightedRule:
    """Return the paper's rule. Collective."""
    topology, velocities = operator.topology, operator.mean_velocity
    return WeightedRule(topology.midpoints, topology.sides, velocities, settings.p, settings.p_w)
