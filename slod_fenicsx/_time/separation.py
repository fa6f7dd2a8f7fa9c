"""Separation of variables in UFL: f = Σ aᵢ(t) gᵢ(x), with the Constants in the factors aᵢ."""

import functools
import math
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.classes import Expr

from .._values.expressions import evaluate_uniform, is_uniform

# A product of sums is multiplied out only if that gives this many terms or fewer.
MOST_TERMS = 16

ONE = ufl.as_ufl(1)


class Summand(NamedTuple):
    """A profile g(x) times some factors, which hold nothing but numbers and Constants."""

    factors: tuple[Expr, ...]
    profile: Expr

    def product(self) -> Expr:
        """Return the factors' product, as UFL."""
        return math.prod(self.factors, start=ONE)

    def factor(self) -> float:
        """Return the present value of the factors' product."""
        return math.prod(float(evaluate_uniform(each)) for each in self.factors)


def separate(expression: Expr, *, numbers: bool) -> list[Summand]:
    """Return terms whose sum is a scalar expression.

    Args:
        expression: What to split. A Constant that does not come out stays in its profile.
        numbers: Whether to take plain numbers out too, as the next step may bring others.
    """
    if is_uniform(expression):
        return [Summand((expression,), ONE)]
    whole, operands = [Summand((), expression)], expression.ufl_operands
    if not numbers and not _holds_constants(expression):
        return whole
    split = functools.partial(separate, numbers=numbers)
    if isinstance(expression, classes.Sum):
        return [*split(operands[0]), *split(operands[1])]
    if isinstance(expression, classes.Product):
        return _multiply(operands, [split(each) for each in operands]) or whole
    if isinstance(expression, classes.Division):
        inverse = 1 / operands[1]
        last = Summand((inverse,), ONE) if is_uniform(inverse) else Summand((), inverse)
        return _multiply((operands[0], inverse), [split(operands[0]), [last]]) or whole
    if isinstance(expression, classes.Conditional) and not _holds_constants(operands[0]):
        return [
            Summand(term.factors, ufl.conditional(operands[0], *(term.profile, 0)[::order]))
            for order, branch in zip((1, -1), operands[1:], strict=True)
            if not isinstance(branch, classes.Zero)
            for term in split(branch)
        ]
    if isinstance(expression, classes.Conditional) and is_uniform(operands[0]):
        # A branch that is not taken has the factor 0, even if its other factors are not finite.
        return [
            Summand((ufl.conditional(operands[0], *(term.product(), 0)[::order]),), term.profile)
            for order, branch in zip((1, -1), operands[1:], strict=True)
            if not isinstance(branch, classes.Zero)
            for term in split(branch)
        ]
    return whole


def _multiply(operands: tuple[Expr, ...], sides: list[list[Summand]]) -> list[Summand]:
    if not any(map(is_uniform, operands)):
        # A sum within a product of fixed functions is one profile, as in y (1 − y).
        sides = [
            [Summand((), each)] if len(terms) > 1 and not _holds_constants(each) else terms
            for each, terms in zip(operands, sides, strict=True)
        ]
    if len(sides[0]) * len(sides[1]) > MOST_TERMS:
        return []
    return [
        Summand(a.factors + b.factors, a.profile * b.profile) for a in sides[0] for b in sides[1]
    ]


def _holds_constants(expression: Expr) -> bool:
    terminals = ufl.corealg.traversal.traverse_unique_terminals(expression)
    return any(isinstance(each, classes.Constant) for each in terminals)
