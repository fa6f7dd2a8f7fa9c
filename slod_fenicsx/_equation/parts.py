"""From a user's list of conditions to parts, each with its facets and its values."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from .._meshes.meshes import Facets, Meshes
from .._support.checks import describe
from .._support.parallel import check_same, shared_errors
from .._support.progress import warn
from .._support.typing import Ints, Value
from .._values.user_value import Field
from .conditions import Condition, Dirichlet, Neumann, Robin


@dataclass(frozen=True, eq=False)
class Part:
    """One condition, or its share on one tag if it has a dict by facet tag.

    Attributes:
        name: The condition's, for messages.
        is_dirichlet: Whether the data are values of u, and not a load.
        facets: Its places among this rank's `Facets`.
        data: The value or the flux.
        coefficient: A Robin condition's, or None.
    """

    name: str
    is_dirichlet: bool
    facets: Ints
    data: Field
    coefficient: Field | None


def find_parts(meshes: Meshes, boundary: Any) -> list[Part]:
    """Check the argument ``boundary``, and return its parts in order. Collective."""
    with shared_errors(meshes.comm):
        conditions = _as_list(boundary)
    check_same(meshes.comm, boundary=[type(each).__name__ for each in conditions])
    facets, parts = meshes.facets(), []
    for number, condition in enumerate(conditions):
        parts += _split(meshes, facets, f"boundary[{number}]", condition)
    taken_by = np.full(len(facets.cells), -1)
    with shared_errors(meshes.comm):
        for number, part in enumerate(parts):
            if len(shared := part.facets[taken_by[part.facets] >= 0]):
                x = facets.corners(shared[:1])[0, :, : meshes.template.dim].mean(axis=0)
                raise ValueError(
                    f"{parts[taken_by[shared[0]]].name} and {part.name} overlap "
                    f"on the facet at x = {x.tolist()}; a facet takes one condition"
                )
            taken_by[part.facets] = number
    return parts


def _split(meshes: Meshes, facets: Facets, name: str, condition: Condition) -> list[Part]:
    comm, where = meshes.comm, condition.where
    with shared_errors(comm):
        tags = [] if callable(where) else facets.check_tags(f"{name}.where", where)
        found = facets.marked_by(f"{name}.where", where) if callable(where) else None
    check_same(comm, **{f"{name}.where": tags})
    found = facets.with_tags(tags) if found is None else found
    if not comm.allreduce(len(found) > 0, MPI.LOR):
        advice = "; interior facets need a tag" if callable(where) else ""
        raise ValueError(
            f"{name}.where matches no facet of the boundary: {describe(where)}{advice}"
        )

    if isinstance(condition, Neumann):
        given = {f"{name}.flux": condition.flux}
    else:
        given = {f"{name}.value": condition.value}
    if isinstance(condition, Robin):
        given[f"{name}.coefficient"] = condition.coefficient
    for key, value in given.items():
        check_same(comm, **{f"the tags of {key}": isinstance(value, Mapping) and list(value)})
    by_facet = [key for key in given if _goes_by_facet(meshes, facets, key, given[key], tags)]
    whole = {key: Field(key, given[key], meshes) for key in given if key not in by_facet}

    def create(its_facets: Ints, tag: int | None = None) -> Part:
        data, *coefficient = (
            whole.get(key) or Field(f"{key}[{tag}]", value[tag], meshes)
            for key, value in given.items()
        )
        is_dirichlet = isinstance(condition, Dirichlet)
        return Part(name, is_dirichlet, its_facets, data, next(iter(coefficient), None))

    if not by_facet:
        return [create(found)]
    return [create(facets.with_tags([tag]), tag) for tag in given[by_facet[0]] if tag in tags]


def _goes_by_facet(
    meshes: Meshes, facets: Facets, name: str, values: Value, tags: list[int]
) -> bool:
    """Tell whether a value is a dict by its condition's facet ``tags``, and not by cell tag."""
    if not isinstance(values, Mapping):
        return False
    cell_tags = list(meshes.tags.first_cells)
    fits_facets, fits_cells = bool(tags) and set(tags) <= set(values), set(values) == set(cell_tags)
    if not fits_facets and not fits_cells:
        wanted = f"each of the facet tags {tags}" if tags else "where to list its facet tags"
        alternative = f", or just the cell tags {cell_tags}" if cell_tags else ""
        raise ValueError(
            f"{name} has values for tags {list(values)}, but needs {wanted}{alternative}"
        )
    if not (fits_facets and fits_cells):
        return fits_facets

    def is_same(first: Value, second: Value) -> bool:
        are_numbers = isinstance(first, numbers.Real) and isinstance(second, numbers.Real)
        return first is second or (are_numbers and first == second)

    agree = all(
        is_same(values[tag], values[int(cell_tag)])
        for tag in tags
        for cell_tag in np.unique(meshes.tags.of_own_cells[facets.cells[facets.with_tags([tag])]])
    )
    if meshes.comm.allreduce(agree and meshes.tags.cover_all_cells, MPI.LAND):
        return False
    by_facet = set(tags) == set(values) or not meshes.tags.cover_all_cells
    message = (
        f"{name} has values for tags {list(values)}, which differ by facet tag and by cell tag; "
        f"it goes by {'facet' if by_facet else 'cell'} tag. To say which you mean, give each "
        "facet tag a condition of its own, or give the cells' values as a DG0 Function"
    )
    if meshes.tags.cover_all_cells:
        warn(meshes.comm, UserWarning(message))
    return by_facet


def _as_list(conditions: Any) -> list[Condition]:
    if conditions is None:
        return [Dirichlet(lambda x: True, 0.0)]
    listed = [conditions] if isinstance(conditions, Condition) else conditions
    if not isinstance(listed, list | tuple) or not all(isinstance(c, Condition) for c in listed):
        raise TypeError(
            "boundary must be None or a list of Dirichlet, Neumann and Robin conditions, "
            f"got {describe(conditions)}"
        )
    return list(listed)
