"""The selection rules, set up for a problem."""

from .._equation.operator import Operator
from .._selection.base import Rule
from .._selection.global_rule import GlobalRule
from .._selection.weighted_rule import WeightedRule
from .settings import Settings


def create_rule(operator: Operator, settings: Settings) -> Rule:
    """Return the rule that the settings name. Collective."""
    if settings.selection == "global":
        return GlobalRule(operator.topology.midpoints, settings.layers)
    return create_weighted_rule(operator, settings)


def create_weighted_rule(operator: Operator, settings: Settings) -> WeightedRule:
    """Return the paper's rule. Collective."""
    topology, velocities = operator.topology, operator.mean_velocity
    return WeightedRule(topology.midpoints, topology.sides, velocities, settings.p, settings.p_w)
