"""The patches and the selection rules, set up for a problem."""

from .._equation.operator import Operator
from .._equation.sensitivity import Sensitivity
from .._meshes.patches import Patches
from .._meshes.polynomials import count_polynomials
from .._selection.base import Rule
from .._selection.global_rule import GlobalRule
from .._selection.weighted_rule import WeightedRule
from .settings import Settings

# Lines of cells join patches whole only if these then have about this many sources or fewer.
MOST_SOURCES = 1600


def create_patches(operator: Operator, sensitivity: Sensitivity, settings: Settings) -> Patches:
    """Return the patches. At degree 0 they are the paper's, which the mesh alone decides."""
    topology, dim = operator.topology, operator.template.dim
    if settings.degree == 0:
        return Patches(topology, settings.layers)
    lines_in_patch = (2 * settings.layers + 1) ** (dim - 1)
    longest = MOST_SOURCES // (lines_in_patch * count_polynomials(dim, settings.degree))
    return Patches(topology, settings.layers, sensitivity.find_lines(longest))


def create_rule(operator: Operator, settings: Settings) -> Rule:
    """Return the rule that the settings name. Collective."""
    if settings.selection == "global":
        width = count_polynomials(operator.template.dim, settings.degree)
        return GlobalRule(operator.topology.midpoints, settings.layers, width)
    return create_weighted_rule(operator, settings)


def create_weighted_rule(operator: Operator, settings: Settings) -> WeightedRule:
    """Return the paper's rule. Collective."""
    topology, velocities = operator.topology, operator.mean_velocity
    return WeightedRule(topology.midpoints, topology.sides, velocities, settings.p, settings.p_w)
