"""A step's source and boundary values, as factors times profiles that were seen before."""

import math
import numbers
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.classes import Expr

from .._equation.boundary_terms import BoundaryData
from .._equation.equation import Conditions
from .._equation.parts import Part
from .._meshes.meshes import Meshes
from .._sources.point_source import PointSource
from .._sources.sources import LateSource, check_form, kind_of, list_parts, read_points
from .._support.checks import check_finite
from .._support.parallel import check_same, shared_errors
from .._support.typing import Value
from .._values.expressions import without_variables
from .._values.user_value import Field
from .separation import separate

# Up to this many points of a source are profiles of their own, so that each may vary freely.
SEPARATE_POINTS = 8


class Profile(NamedTuple):
    """A part of a source or of a boundary value.

    Attributes:
        key: Equal for equal profiles; None if it may change unseen, and so is read at each step.
        value: The profile, in a form that a user could have given.
    """

    key: Hashable | None
    value: Any


Split = list[tuple[float, Profile]]


def split_source(name: str, f: Value, meshes: Meshes) -> Split:
    """Return factors and profiles whose sum is a source. Collective."""
    terms: Split = []
    parts = list_parts(f)
    check_same(meshes.comm, **{name: [kind_of(part) for part in parts]})
    for part in parts:
        if isinstance(part, PointSource):
            terms += _split_points(name, part, meshes)
            continue
        if isinstance(part, LateSource):
            terms.append((1.0, Profile(None, part)))
            continue
        given = (
            Field(name, part, meshes, [meshes.shape]).symbolic if isinstance(part, dict) else None
        )
        with shared_errors(meshes.comm):
            terms += _split_part(name, part if given is None else given, meshes)
    return _checked(name, terms, meshes)


def split_field(field: Field, meshes: Meshes) -> Split:
    """Do the same for a boundary value. A profile's value is a Field or UFL. Collective."""
    if (symbolic := field.symbolic) is None or symbolic.ufl_shape:
        is_fixed = field.uniform is not None and not field.inputs
        return [(1.0, Profile(field if is_fixed else None, field))]
    with shared_errors(meshes.comm):
        terms = [
            (term.factor(), Profile((field, term.profile), term.profile))
            for term in separate(symbolic, numbers=False)
        ]
    return _checked(field.name, terms, meshes)


def evaluate_profile(boundary: Conditions, part: Part, value: Any, meshes: Meshes) -> BoundaryData:
    """Return the boundary data of a profile's value, as `split_field` gives it. Collective."""
    field = Field(part.data.name, value, meshes) if isinstance(value, Expr) else value
    return boundary.evaluate_part(part, field)


def _split_part(name: str, part: Any, meshes: Meshes) -> Iterator[tuple[float, Profile]]:
    if isinstance(part, numbers.Real):
        part = ufl.as_ufl(float(part))
    if isinstance(part, Expr) and not part.ufl_shape and not part.ufl_free_indices:
        for term in separate(without_variables(part), numbers=True):
            yield term.factor(), Profile(term.profile, term.profile)
    elif isinstance(part, ufl.Form):
        for integral in check_form(name, part, meshes).form.integrals():
            place = (integral.integral_type(), integral.subdomain_id(), repr(integral.metadata()))
            for term in separate(integral.integrand(), numbers=True):
                form = ufl.Form([integral.reconstruct(integrand=term.profile)])
                key = term.profile, id(integral.subdomain_data()), *place
                yield term.factor(), Profile(key, form)
    else:
        yield 1.0, Profile(None, part)


def _split_points(name: str, source: PointSource, meshes: Meshes) -> Split:
    points, strengths = read_points(name, [source], meshes)
    if strengths.size <= SEPARATE_POINTS:
        units = np.eye(math.prod(meshes.shape)).reshape(-1, *meshes.shape)
        return [
            (float(part), Profile((point.tobytes(), number), PointSource([point], unit)))
            for point, strength in zip(points, strengths, strict=True)
            for number, (part, unit) in enumerate(zip(strength.ravel(), units, strict=True))
        ]
    factor = float(strengths.flat[np.abs(strengths).argmax()])
    ratios = strengths / (factor or 1)
    key = points.tobytes(), ratios.round(12).tobytes()
    return [(factor, Profile(key, PointSource(points, ratios)))]


def _checked(name: str, terms: Split, meshes: Meshes) -> Split:
    factors = [factor for factor, _ in terms]
    with shared_errors(meshes.comm):
        check_finite(name, np.array(factors))
    check_same(meshes.comm, **{f"the Constants and numbers in {name}": factors})
    return terms
