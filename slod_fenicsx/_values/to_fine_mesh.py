"""UFL expressions of either mesh, rewritten for the fine one."""

import itertools
from collections.abc import Callable
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .._meshes.meshes import Meshes
from .._meshes.template import Template
from .._support.arrays import groups
from .._support.checks import describe
from .._support.compat import JIT_OPTIONS
from .._support.typing import Floats
from .expressions import SCALAR_OPERATORS, find_lacking_in_c
from .quadrature import fit_polynomials, is_given_at, points_of

# Geometry that means the same on both meshes.
SHARED_GEOMETRY = (classes.SpatialCoordinate, classes.FacetNormal)

# By the id of a user's Constant, its *twin*: one on the fine mesh, whose value we set before use.
Twins = dict[int, fem.Constant]

TRANSFER = (
    "move it to a Function on meshes.fine with Function.interpolate_nonmatching and "
    "fem.create_interpolation_data"
)


def find_inputs(name: str, value: Expr, meshes: Meshes) -> list[fem.Constant | fem.Function]:
    """Return an expression's Constants and Functions, and refuse what we cannot evaluate."""
    if value.ufl_free_indices:
        raise ValueError(f"{name} must have no free indices, got {describe(str(value))}")
    fine, coarse = meshes.fine.ufl_domain(), (meshes.coarse or meshes.fine).ufl_domain()
    inputs = []
    for terminal in traverse_unique_terminals(value):
        if has_values := isinstance(terminal, fem.Constant | fem.Function):
            inputs.append(terminal)
        is_double = np.dtype(getattr(terminal, "dtype", float)) == np.float64
        if not is_double or isinstance(terminal, classes.ComplexValue):
            raise TypeError(f"{name} must hold real float64 values, got {describe(terminal)}")
        if isinstance(terminal, classes.FormArgument | classes.Constant) and not has_values:
            advice = "; a linear form needs a measure, as in f * v * ufl.dx"
            advice *= isinstance(terminal, classes.Argument)
            raise TypeError(f"{name} holds {describe(terminal)}, which has no values{advice}")
        allowed = (fine, coarse) if has_values or isinstance(terminal, SHARED_GEOMETRY) else (fine,)
        if any(domain not in allowed for domain in ufl.domain.extract_domains(terminal)):
            advice = TRANSFER if isinstance(terminal, fem.Function) else "define it on meshes.fine"
            raise ValueError(
                f"{name} holds the {type(terminal).__name__} {describe(str(terminal))} of another "
                f"mesh; {advice}"
            )
    return inputs


def move_to_fine_mesh(
    value: Expr, meshes: Meshes, points: Floats | None = None, twins: Twins | None = None
) -> Expr:
    """Rewrite an expression for the fine mesh, with the current values of its inputs.

    All numbers move into one Constant, so expressions that differ only in them compile once.
    A quadrature function that is not given at ``points`` gives way to polynomials. A Constant
    that has a twin gives way to that.
    """
    constant = fem.Constant(meshes.fine, np.zeros(_capacity(value)))
    slots = itertools.count()
    done: dict[int, Expr] = {}
    lacking = set(find_lacking_in_c(value))

    def lift(number: float) -> Expr:
        slot = next(slots)
        constant.value[slot] = number
        return constant[slot]

    def visit(node: Any) -> Expr:
        if isinstance(node, classes.RealValue):
            return lift(float(node))
        if id(node) not in done:
            done[id(node)] = rebuild(node)
        return done[id(node)]

    def rebuild(node: Any) -> Expr:
        if twins and id(node) in twins:
            return twins[id(node)]
        if isinstance(node, fem.Constant):
            return _as_tensor(np.asarray(node.value), lift)
        if isinstance(node, SHARED_GEOMETRY):
            return type(node)(meshes.fine)
        if isinstance(node, fem.Function):
            return _move_function(node, meshes, points)
        if node in lacking:
            return _interpolate_bessel(node, meshes, twins or {})
        if node._ufl_is_terminal_:
            return node
        operands = [
            each if _stays_literal(node, place) else visit(each)
            for place, each in enumerate(node.ufl_operands)
        ]
        return node._ufl_expr_reconstruct_(*operands)

    moved = visit(value)
    if ufl.algorithms.extract_type(moved, classes.Derivative):
        # FFCx fails on an expression whose derivatives leave nothing that belongs to the mesh.
        zero = fem.Constant(meshes.fine, np.zeros(moved.ufl_shape))
        moved += zero * ufl.SpatialCoordinate(meshes.fine)[0]
    return moved


def _interpolate_bessel(node: Expr, meshes: Meshes, twins: Twins) -> fem.Function:
    """Return a Bessel function that C lacks as a Function of high degree, by SciPy. Collective."""
    (order, argument), template = node.ufl_operands, meshes.template
    if any(id(each) in twins for each in traverse_unique_terminals(argument)):
        raise ValueError(f"parameters must not stand in {node}, which FFCx cannot compute")
    variant = basix.LagrangeVariant.gl_centroid
    element = basix.ufl.element("DG", template.cell_name, template.degree + 3, variant)
    function, points = meshes.create_function(meshes.fine, element), element.basix_element.points
    moved = move_to_fine_mesh(argument, meshes)
    function.interpolate(fem.Expression(moved, points, meshes.comm, jit_options=JIT_OPTIONS))
    function.x.array[:] = SCALAR_OPERATORS[type(node)](float(order), function.x.array)
    return function


def _capacity(value: Expr) -> int:
    """Return a bound on how many numbers an expression holds that depends on its form alone."""
    nodes, pending = {}, [value]
    while pending:
        node = pending.pop()
        if id(node) not in nodes:
            nodes[id(node)] = node
            pending.extend(node.ufl_operands)
    constants = sum(each.value.size for each in nodes.values() if isinstance(each, fem.Constant))
    return 1 + constants + sum(len(each.ufl_operands) for each in nodes.values())


def _stays_literal(node: Any, place: int) -> bool:
    """Exponents and orders stay as they are: they decide the quadrature degree and the code."""
    is_exponent = isinstance(node, classes.Power) and place == 1
    is_order = isinstance(node, classes.BesselFunction) and place == 0
    return (is_exponent or is_order) and isinstance(node.ufl_operands[place], classes.RealValue)


def _as_tensor(values: Any, number: Callable[[float], Expr]) -> Expr:
    if values.ndim == 0:
        return number(float(values))
    return ufl.as_tensor([_as_tensor(row, number) for row in values])


def _move_function(function: fem.Function, meshes: Meshes, points: Floats | None) -> Expr:
    """Return a function of either mesh as UFL that has values at ``points`` of the fine cells."""
    element = function.ufl_element()
    is_coarse = function.function_space.mesh is meshes.coarse
    if element.is_mixed and (is_coarse or element.is_quadrature):
        parts = [
            _move_function(function.sub(i), meshes, points) for i in range(element.num_sub_elements)
        ]
        return ufl.as_vector([part[at] for part in parts for at in np.ndindex(part.ufl_shape)])
    if points_of(element) is not None and not is_given_at(function, points, meshes):
        function = fit_polynomials(function, meshes)
    if not is_coarse:
        return function
    # On cells that are not affine these are no polynomials, but their own spaces are nested.
    is_piola = element.map_type != basix.MapType.identity and not element.is_custom_element
    return prolong(function, meshes, _discontinuous(function) if is_piola else None)


def _discontinuous(function: fem.Function) -> Any:
    """Return the discontinuous element of a function's own family."""
    element = function.ufl_element().basix_element
    return basix.ufl.element(
        element.family,
        element.cell_type,
        element.degree,
        element.lagrange_variant,
        element.dpc_variant,
        discontinuous=True,
        shape=None if element.value_size > 1 else function.ufl_shape or None,
    )


def prolong(function: fem.Function, meshes: Meshes, element: Any = None) -> fem.Function:
    """Return a function of the coarse mesh as a discontinuous one of the fine mesh. Collective.

    It is the same function of the coarse cells' reference coordinates, in ``element`` or in the
    Lagrange element of its degree. With a Piola map it keeps its flux through each facet.
    """
    template, topology = meshes.template, meshes.fine.coarse_topology
    original = function.function_space.ufl_element()
    if element is None:
        element = template.element("DG", original.embedded_superdegree, function.ufl_shape)
    is_piecewise = not original.is_mixed and original.element_family == basix.ElementFamily.iso
    source = _discontinuous(function) if is_piecewise else element
    coarse = meshes.create_function(meshes.coarse, source)
    fine = meshes.create_function(meshes.fine, element, function.name)
    if original.is_mixed or original.is_symmetric:
        points = source.basix_element.points
        coarse.interpolate(fem.Expression(function, points, jit_options=JIT_OPTIONS))
    else:
        coarse.interpolate(function)

    size = fine.function_space.dofmap.bs
    coarse_values = coarse.x.array.reshape(-1, size)[coarse.function_space.dofmap.list]
    fine_values, fine_dofs = fine.x.array.reshape(-1, size), fine.function_space.dofmap.list
    for cells in groups(topology.own_symmetry):
        corners = template.unturn(template.points, topology.own_symmetry[cells[0]])[
            template.corners
        ]
        dofs = fine_dofs[meshes.children[cells]].reshape(len(cells), -1)
        restriction = _restriction(source.basix_element, element.basix_element, template, corners)
        fine_values[dofs] = restriction @ coarse_values[cells]
    return fine


def _restriction(source: Any, element: Any, template: Template, corners: Floats) -> Floats:
    """Return the matrix from a cell's dofs to those of its parts, given their reference corners."""
    points = (template.hats_at(element.points) @ corners).reshape(-1, template.dim)
    table = source.tabulate(0, points)[0].reshape(len(corners), -1, element.value_size)
    jacobians = (template.slopes_at(template.midpoint) @ corners).swapaxes(1, 2).copy()
    table = element.pull_back(table, jacobians, np.linalg.det(jacobians), np.linalg.inv(jacobians))
    table = table.reshape(len(corners), -1, source.dim, element.value_size).transpose(0, 3, 1, 2)
    matrices = element.interpolation_matrix @ table.reshape(len(corners), -1, source.dim)
    return matrices.reshape(-1, source.dim)
