"""UFL expressions of either mesh, rewritten for the fine one."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .._meshes.nested import NestedMeshes
from .._support.arrays import groups
from .._support.checks import describe
from .._support.compat import JIT_OPTIONS

# Geometry that means the same on both meshes.
SHARED_GEOMETRY = (classes.SpatialCoordinate, classes.FacetNormal)


def find_inputs(name: str, value: Expr, meshes: NestedMeshes) -> list[fem.Constant | fem.Function]:
    """Return an expression's Constants and Functions, and refuse what we cannot evaluate."""
    if value.ufl_free_indices:
        raise ValueError(f"{name} must have no free indices, got {describe(str(value))}")
    fine, coarse = meshes.fine.ufl_domain(), meshes.coarse.ufl_domain()
    inputs = []
    for terminal in traverse_unique_terminals(value):
        if has_values := isinstance(terminal, fem.Constant | fem.Function):
            inputs.append(terminal)
        is_double = np.dtype(getattr(terminal, "dtype", float)) == np.float64
        if not is_double or isinstance(terminal, classes.ComplexValue):
            raise TypeError(f"{name} must hold real float64 values, got {describe(terminal)}")
        if isinstance(terminal, classes.FormArgument | classes.Constant) and not has_values:
            raise TypeError(f"{name} holds {describe(terminal)}, which has no values")
        allowed = (fine, coarse) if has_values or isinstance(terminal, SHARED_GEOMETRY) else (fine,)
        if any(domain not in allowed for domain in ufl.domain.extract_domains(terminal)):
            raise ValueError(
                f"{name} holds the {type(terminal).__name__} {describe(str(terminal))} of another "
                "mesh; define it on meshes.fine, or interpolate it there"
            )
    return inputs


def move_to_fine_mesh(value: Expr, meshes: NestedMeshes) -> Expr:
    """Rewrite an expression for the fine mesh, with the current values of its inputs.

    All numbers move into one Constant, so expressions that differ only in them compile once.
    """
    constant = fem.Constant(meshes.fine, np.zeros(_capacity(value)))
    slots = itertools.count()
    done: dict[int, Expr] = {}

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
        if isinstance(node, fem.Constant):
            return _as_tensor(np.asarray(node.value), lift)
        if isinstance(node, SHARED_GEOMETRY):
            return type(node)(meshes.fine)
        if isinstance(node, fem.Function) and node.function_space.mesh is meshes.coarse:
            return prolong(node, meshes)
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


def prolong(function: fem.Function, meshes: NestedMeshes) -> fem.Function:
    """Return a function of the coarse mesh as a discontinuous one of the fine mesh. Collective."""
    template, topology = meshes.template, meshes.topology
    original = function.function_space.ufl_element()
    element = meshes.template.element("DG", original.embedded_superdegree, function.ufl_shape)
    coarse = meshes.create_function(meshes.coarse, element)
    fine = meshes.create_function(meshes.fine, element, function.name)
    points = fine.function_space.element.interpolation_points
    if original.is_mixed or original.is_symmetric:
        coarse.interpolate(fem.Expression(function, points, jit_options=JIT_OPTIONS))
    else:
        coarse.interpolate(function)

    size = int(np.prod(function.ufl_shape))
    coarse_values = coarse.x.array.reshape(-1, size)[coarse.function_space.dofmap.list]
    fine_values, fine_dofs = fine.x.array.reshape(-1, size), fine.function_space.dofmap.list
    hats = template.hats_at(points) @ template.hats[template.cells]
    hats = hats.reshape(-1, template.num_vertices)
    for cells in groups(topology.own_symmetry):
        turn = template.symmetries[topology.own_symmetry[cells[0]]]
        table = element.basix_element.tabulate(0, hats @ template.points[turn])[0, :, :, 0]
        dofs = fine_dofs[meshes.children[cells]].reshape(len(cells), -1)
        fine_values[dofs] = table @ coarse_values[cells]
    return fine
