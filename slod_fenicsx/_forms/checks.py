"""Refusing forms and conditions that cannot work. No call is collective."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from .._clusters.dofs import find_unsupported
from .._support.checks import describe
from .._support.compat import unwrapped

INTEGRAL_TYPES = ("cell", "exterior_facet", "interior_facet")


def check_bilinear(name: str, form: Any) -> fem.FunctionSpace:
    """Refuse all but a real bilinear form on one Lagrange space, and return that space."""
    if isinstance(form, ufl.Form) and any(each.part() is not None for each in form.arguments()):
        raise ValueError(f"{name} must be on one function space; join its parts by mixed_element")
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
        kinds = {0: "a functional", 1: "a linear form"}
        got = kinds.get(len(form.arguments()), "") if isinstance(form, ufl.Form) else ""
        advice = "; pass the UFL, and not what fem.form made of it" * isinstance(form, fem.Form)
        raise TypeError(
            f"{name} must be a bilinear UFL form, got {got or type(form).__name__}: "
            f"{describe(str(form))}{advice}"
        )
    test, trial = (each.ufl_function_space() for each in form.arguments())
    if not isinstance(trial, fem.FunctionSpace):
        raise TypeError(f"{name} must be on a function space of DOLFINx, got {describe(trial)}")
    check_same_space(name, test, trial)
    if (element := find_unsupported(trial.ufl_element())) is not None:
        raise ValueError(
            f"{name} must be on Lagrange elements with values for dofs, or on blocks or a mix of "
            f"these, got {element}"
        )
    _check_values(name, form, trial)
    for each in form.integrals():
        if each.integral_type() not in INTEGRAL_TYPES:
            raise ValueError(
                f"{name} must hold only dx, ds and dS, got a {each.integral_type()} integral"
            )
    try:
        lowered = remove_complex_nodes(ufl.algorithms.expand_derivatives(form))
        check_form_arity(lowered, form.arguments())
    except ArityMismatch as error:
        raise ValueError(
            f"{name} must be linear in its trial and its test function, with both in each term: "
            f"{describe(str(error))}. Split a residual by ufl.system, or linearize it by "
            "ufl.derivative"
        ) from None
    return trial


def check_same_space(name: str, space: fem.FunctionSpace, wanted: fem.FunctionSpace) -> None:
    """Refuse a space whose dofs are not those of another."""
    is_alike = space.mesh is wanted.mesh and space.ufl_element() == wanted.ufl_element()
    if not (is_alike and np.array_equal(space.dofmap.list, wanted.dofmap.list)):
        raise ValueError(
            f"{name} must have the one space of a's trial function for both arguments, got "
            f"{space.ufl_element()} beside {wanted.ufl_element()}"
            + ", on another mesh"
            * (space.mesh is not wanted.mesh)
        )


def check_conditions(bcs: Any, space: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """Return a list of conditions, and refuse any that is not on a space or its subspaces."""
    listed = [bcs] if isinstance(bcs, fem.DirichletBC) else [] if bcs is None else bcs
    if not isinstance(listed, list | tuple) or not all(
        isinstance(each, fem.DirichletBC) for each in listed
    ):
        advice = "; the linear form goes to space.solve" * isinstance(bcs, ufl.Form)
        raise TypeError(
            f"bcs must be a list of what fem.dirichletbc returns, got {describe(bcs)}{advice}"
        )
    for number, each in enumerate(listed):
        if not unwrapped(space).contains(unwrapped(each.function_space)):
            raise ValueError(
                f"bcs[{number}] must be on the space of a's trial function or on a subspace of it, "
                "got one on another space; for a collapsed subspace, give dirichletbc V.sub(i)"
            )
    return list(listed)


def _check_values(name: str, form: ufl.Form, space: fem.FunctionSpace) -> None:
    inputs = [*form.constants(), *form.coefficients()]
    for each in inputs:
        if not isinstance(each, fem.Constant | fem.Function):
            raise TypeError(f"{name} holds {describe(each)}, which has no values")
    numbers = ufl.algorithms.extract_type(form, ufl.classes.ComplexValue)
    if others := [*numbers, *(each for each in inputs if np.dtype(each.dtype) != np.float64)]:
        raise TypeError(
            f"{name} must hold real float64 values, got {describe(others[0])}; write a complex "
            "form as a real system of two"
        )
    domains = {
        each for part in form.integrals() for each in ufl.domain.extract_domains(part.integrand())
    }
    if domains | set(form.ufl_domains()) != {space.mesh.ufl_domain()}:
        raise ValueError(f"{name} must hold nothing of another mesh, got {describe(str(form))}")
