"""Linear forms and point values that a user gives, as sources or as outputs."""

import copy
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from .._meshes.meshes import Meshes
from .._support.checks import as_real_array, check_finite, describe
from .._support.compat import JIT_OPTIONS
from .._support.parallel import shared_errors
from .._support.typing import Floats
from .._values.expressions import find_lacking_in_c, without_variables


class LinearForm:
    """A form in a test function of the fine space, checked. Creating one is not collective.

    Attributes:
        name: The argument's name, for messages.
        inputs: The Constants and Functions whose values it follows.
    """

    def __init__(self, name: str, form: Any, meshes: Meshes) -> None:
        self.name, self.form = name, form
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
            raise TypeError(
                f"{name} must be linear UFL forms, such as v * ufl.dx with "
                f"v = ufl.TestFunction(problem.function_space), got {describe(str(form))}"
            )
        if not (plain := without_variables(form)).empty():
            self.form = form = plain
        self.inputs = [*form.constants(), *form.coefficients()]
        domains = {*form.ufl_domains()}
        for each in form.integrals():
            domains.update(ufl.domain.extract_domains(each.integrand()))
        if domains != {meshes.fine.ufl_domain()}:
            raise ValueError(
                f"{name} must act on problem.function_space, and hold nothing of another mesh; "
                f"got {describe(str(form))}"
            )
        if _span_of(element := form.arguments()[0].ufl_element()) != _span_of(meshes.element):
            raise ValueError(
                f"{name} must act on problem.function_space, or on another space of the elements "
                f"{meshes.element}; got a test function of {element}"
            )
        if bessel := find_lacking_in_c(form):
            raise ValueError(
                f"{name} holds {describe(str(bessel[0]))}, which FFCx cannot compute. Interpolate "
                "it into a Function by scipy.special"
            )
        check_ghost_cells(name, form, meshes)

    def part(self, *, narrow: bool) -> list["LinearForm"]:
        """Return its integrals on the boundary, on tagged facets and on points; or the others."""
        other, integrals = copy.copy(self), self.form.integrals()
        other.form = ufl.Form([each for each in integrals if _is_narrow(each) == narrow])
        return [] if other.form.empty() else [other]

    def assemble(self, meshes: Meshes) -> Floats:
        """Return its blocks on any elements, for the present values of its inputs. Collective."""
        (given,) = self.form.arguments()
        space = meshes.blocks.broken_space
        broken = ufl.replace(self.form, {given: ufl.Argument(space, given.number())})
        load = meshes.blocks.assemble_bound(fem.form(broken, jit_options=JIT_OPTIONS))
        with shared_errors(meshes.comm):
            check_finite(self.name, load)
        return load


def _span_of(element: Any) -> tuple[object, ...]:
    """Return what tells an element's space from others, whichever nodes it has."""
    if element.sub_elements:
        return element.reference_value_shape, *map(_span_of, element.sub_elements)
    return element.family_name, element.degree, element.discontinuous, element.reference_value_shape


def _is_narrow(integral: ufl.Integral) -> bool:
    kind, is_everywhere = integral.integral_type(), integral.subdomain_id() == "everywhere"
    return kind != "cell" and not (kind == "interior_facet" and is_everywhere)


def check_ghost_cells(name: str, form: ufl.Form, meshes: Meshes) -> None:
    """Refuse a form that DOLFINx would assemble wrongly on these ranks."""
    lacks_ghosts = meshes.comm.size > 1 and not meshes.has_ghosts
    if lacks_ghosts and any(map(_needs_ghost_cells, form.integrals())):
        raise ValueError(
            f"on several ranks {name} must hold no dS, and in 1D no ds without a tag, as the fine "
            f"mesh has no ghost cells; got {describe(str(form))}. Tag the ends, or bring a mesh "
            "with ghost_mode=mesh.GhostMode.shared_facet"
        )


def _needs_ghost_cells(integral: ufl.Integral) -> bool:
    """Without them DOLFINx misses facets between ranks, and in 1D takes them for boundary."""
    kind, is_1d = integral.integral_type(), integral.ufl_domain().topological_dimension == 1
    is_whole_boundary = kind == "exterior_facet" and integral.subdomain_id() == "everywhere"
    return kind == "interior_facet" or (is_1d and is_whole_boundary)


def as_points(name: str, points: npt.ArrayLike | None, dim: int) -> Floats:
    """Convert one point or several to an array with a row for each."""
    array = as_real_array(name, [] if points is None else points)
    check_finite(name, array)
    if array.size == 0 or (dim == 1 and array.ndim < 2):
        return array.reshape(-1, dim)
    return np.atleast_2d(array)
