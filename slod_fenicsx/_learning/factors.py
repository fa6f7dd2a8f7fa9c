"""The numbers θⱼ(μ) in a coefficient Σ θⱼ(μ) gⱼ(x), read from its UFL."""

import itertools
import math
from collections.abc import Collection, Sequence

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .._support.typing import Floats
from .._values.expressions import Formula, is_uniform

# An expression with more factors than this counts as one that does not separate.
MOST_FACTORS = 200

ADDITIVE = (classes.Sum, classes.ListTensor)
MULTIPLICATIVE = (classes.Product, classes.Dot, classes.Inner, classes.Outer, classes.Cross)
# These are linear in their first operand, and have no other that holds a value.
LINEAR = (classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.Restricted)
LINEAR_TENSORS = (classes.Transposed, classes.Sym, classes.Skew, classes.Trace, classes.Deviatoric)
LINEAR_OTHERS = (classes.CompoundDerivative, classes.Variable, classes.Conj, classes.Real)

# A product of entries of uniform expressions, each with its index.
Monomial = tuple[tuple[Expr, tuple[int, ...]], ...]


class Factors:
    """A vector in which some expressions are linear, as long as only some Constants vary.

    Args:
        expressions: They may be tensors or integrands. None stands for one that is not UFL.
        varying: The Constants.

    Attributes:
        exist: Whether the Constants stand in factors alone, unlike t in sin(x − t).
    """

    def __init__(
        self, expressions: Sequence[Expr | None], varying: Collection[fem.Constant]
    ) -> None:
        self._varying, self._found = set(map(id, varying)), dict[int, list[Monomial] | None]()
        parts = [None if each is None else self._split(each) for each in expressions]
        monomials = _join([[()], *parts])
        self.exist, self._monomials = monomials is not None, monomials or []
        entries = itertools.chain.from_iterable(self._monomials)
        self._formulas = {entry: Formula(entry[0]) for entry in entries}

    def evaluate(self) -> Floats:
        """Return their present values."""
        point = np.zeros((1, 1))
        values = {key: each.at(point, key[1])[0] for key, each in self._formulas.items()}
        return np.array([math.prod(map(values.__getitem__, m), start=1.0) for m in self._monomials])

    def _split(self, node: Expr) -> list[Monomial] | None:
        if id(node) not in self._found:
            self._found[id(node)] = self._split_anew(node)
        return self._found[id(node)]

    def _split_anew(self, node: Expr) -> list[Monomial] | None:
        operands = node.ufl_operands
        if not self._varies(node):
            return [()]
        if _is_number(node):
            return [((node, index),) for index in np.ndindex(node.ufl_shape)]
        if isinstance(node, ADDITIVE):
            return _join(list(map(self._split, operands)))
        if isinstance(node, MULTIPLICATIVE):
            return _multiply(self._split(operands[0]), self._split(operands[1]))
        if isinstance(node, (*LINEAR, *LINEAR_TENSORS, *LINEAR_OTHERS)):
            return self._split(operands[0])
        if isinstance(node, classes.Division) and not self._varies(operands[1]):
            return self._split(operands[0])
        if isinstance(node, classes.Division) and _is_number(operands[1]):
            return _multiply(self._split(operands[0]), [((1 / operands[1], ()),)])
        if isinstance(node, classes.Conditional) and not self._varies(operands[0]):
            return _join(list(map(self._split, operands[1:])))
        return None

    def _varies(self, node: Expr) -> bool:
        return any(id(each) in self._varying for each in traverse_unique_terminals(node))


def _is_number(node: Expr) -> bool:
    return is_uniform(node) and not node.ufl_free_indices


def _join(parts: list[list[Monomial] | None]) -> list[Monomial] | None:
    if any(each is None for each in parts):
        return None
    monomials = list(dict.fromkeys(each for part in parts for each in part or ()))
    return monomials if len(monomials) <= MOST_FACTORS else None


def _multiply(first: list[Monomial] | None, second: list[Monomial] | None) -> list[Monomial] | None:
    if first is None or second is None:
        return None
    return _join([[a + b for a in first for b in second]])
