"""The dofs of a Lagrange element with any number of components."""

from collections.abc import Iterator
from typing import Any

import basix
import basix.ufl
import numpy as np

from .._support.quadrature import create_quadrature
from .._support.typing import Floats, Ints


class Dofs:
    """The dofs on the reference cell, with blocks unrolled.

    Attributes:
        count: How many there are.
        components: The component of the solution that each belongs to.
        points: Where each is a value, shape (dofs, dim).
        weights: The diagonal of the mass matrix, scaled to sum to 1 for each component.
        is_discontinuous: For each component, whether it is.
        degree: The highest degree of a component.
    """

    def __init__(self, element: Any) -> None:
        self._cell_type, self._parts = element.cell_type, list(_scalar_parts(element, 0))
        self.count = sum(len(dofs) for _, dofs in self._parts)
        self.degree = max(part.degree for part, _ in self._parts)
        self.is_discontinuous = np.array([part.discontinuous for part, _ in self._parts])
        self.components = np.empty(self.count, np.int64)
        self.points = np.empty((self.count, element.cell.topological_dimension))
        for number, (part, dofs) in enumerate(self._parts):
            self.components[dofs], self.points[dofs] = number, part.basix_element.points
        *_, points, weights = create_quadrature(self._cell_type, 2 * self.degree + 1)
        diagonal = weights @ self.tabulate(points)[0] ** 2
        self.weights = diagonal / np.bincount(self.components, diagonal)[self.components]

    def tabulate(self, points: Floats) -> Floats:
        """Return each dof's shape function and its derivatives, shape (1 + dim, points, dofs)."""
        table = np.empty((1 + points.shape[1], len(points), self.count))
        for part, dofs in self._parts:
            table[..., dofs] = part.basix_element.tabulate(1, np.ascontiguousarray(points))[..., 0]
        return table


def find_unsupported(element: Any) -> Any:
    """Return a part of an element that is no Lagrange element with values for dofs, or None."""
    if not element.is_mixed and (element.is_symmetric or element.is_quadrature):
        return element
    for part, _ in _scalar_parts(element, 0):
        is_lagrange = part.element_family == basix.ElementFamily.P and not part.is_custom_element
        if not (is_lagrange and part.basix_element.interpolation_is_identity):
            return part
    return None


def rebuild(element: Any, *, raise_by: int = 0, broken: bool = False) -> Any:
    """Return an element of the same shape, with a higher degree or with no continuity."""
    if element.is_mixed or element.sub_elements:
        parts = [rebuild(each, raise_by=raise_by, broken=broken) for each in element.sub_elements]
        if element.is_mixed:
            return basix.ufl.mixed_element(parts)
        return basix.ufl.blocked_element(parts[0], element.reference_value_shape)
    variant = {} if raise_by else {"lagrange_variant": element.lagrange_variant}
    degree, discontinuous = element.degree + raise_by, broken or element.discontinuous
    return basix.ufl.element("P", element.cell_type, degree, **variant, discontinuous=discontinuous)


def _scalar_parts(element: Any, start: int) -> Iterator[tuple[Any, Ints]]:
    """Yield the element of each component, with its dofs."""
    if element.is_mixed:
        for each in element.sub_elements:
            yield from _scalar_parts(each, start)
            start += each.dim
    elif parts := element.sub_elements:
        for number, each in enumerate(parts):
            yield each, start + number + len(parts) * np.arange(each.dim)
    else:
        yield element, start + np.arange(element.dim)
