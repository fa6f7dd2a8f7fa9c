"""The patches and the selection rules, set up for a problem."""

from .._equation.operator import Operator
from .._meshes.patches import Patches
from .._responses.cell_scales import CellScales
from .._selection.base import Rule
from .._selection.global_rule import GlobalRule
from .._selection.weighted_rule import WeightedRule
from .settings import Settings

# Lines of cells join patches whole only if these then have about this many sources or fewer.
MOST_SOURCES = 1600


def create_patches(scales: CellScales, settings: Settings, count: int) -> Patches:
    """Return the patches for ``count`` sources a cell. For one, they are the paper's."""
    topology, dim = scales.operator.topology, scales.operator.template.dim
    if count == 1:
        return Patches(topology, settings.layers)
    lines_in_patch = (2 * settings.layers + 1) ** (dim - 1)
    longest = MOST_SOURCES // (lines_in_patch * count)
    return Patches(topology, settings.layers, scales.find_lines(longest))


def create_rule(operator: Operator, settings: Settings, count: int) -> Rule:
    """Return the rule that the settings name, for ``count`` sources a cell. Collective."""
    if settings.selection == "global":
        return GlobalRule(operator.topology.midpoints, settings.layers, count)
    return create_weighted_rule(operator, settings)


def create_weighted_rule(operator: Operator, settings: Settings) -> WeightedRule:
    """Return the paper's rule. Collective."""
    topology, velocities = operator.topology, operator.mean_velocity
    return WeightedRule(topology.midpoints, topology.sides, velocities, settings.p, settings.p_w)
