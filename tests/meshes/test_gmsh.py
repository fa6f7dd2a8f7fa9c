"""Meshes from Gmsh, with holes and tags."""

import ast
import re

import numpy as np
import pytest
import ufl
from dolfinx import fem

import slod_fenicsx as slod

from helpers import WORLD, error_of, integrate, relative_error, solve_plainly

LEFT, RIGHT, INLET, HOLE = 1, 2, 11, 12


def create_holed_box(gmsh, dim, size):
    """Mesh two boxes side by side, the left one with a hole in its middle."""
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    shapes, depth = gmsh.model.occ, 0.4 * (dim == 3)

    def box(x, y, width, height):
        if dim == 2:
            return [(2, shapes.addRectangle(x, y, 0, width, height))]
        return [(3, shapes.addBox(x, y, 0, width, height, depth))]

    left, _ = shapes.cut(box(0, 0, 1, 1), box(0.35, 0.35, 0.3, 0.3))
    parts, _ = shapes.fragment(left, box(1, 0, 0.5, 1))
    shapes.synchronize()
    for tag, (_, part) in zip((LEFT, RIGHT), parts, strict=True):
        gmsh.model.addPhysicalGroup(dim, [part], tag)
    for tag, (x0, y0, x1, y1) in (INLET, (0, 0, 0, 1)), (HOLE, (0.35, 0.35, 0.65, 0.65)):
        bounds = (x0 - 0.01, y0 - 0.01, -1, x1 + 0.01, y1 + 0.01, 1)
        facets = gmsh.model.getEntitiesInBoundingBox(*bounds, dim - 1)
        gmsh.model.addPhysicalGroup(dim - 1, [facet for _, facet in facets], tag)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(dim)
    data = model_to_mesh(gmsh.model, WORLD, 0, gdim=dim)
    gmsh.finalize()
    return data


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "size", "refinements"), [(2, 0.15, 3), (3, 0.7, 1)])
@pytest.mark.sweep(1)
def test_tags_give_coefficients_and_conditions(gmsh, dim, size, refinements):
    data = create_holed_box(gmsh, dim, size)
    tags = {"cell_tags": data.cell_tags, "facet_tags": data.facet_tags}
    meshes = slod.create_mesh_pair(data.mesh, refinements, **tags)
    dx = ufl.Measure("dx", meshes.fine, subdomain_data=meshes.cell_tags)
    ds = ufl.Measure("ds", meshes.fine, subdomain_data=meshes.facet_tags)
    depth = 0.4 if dim == 3 else 1
    assert [integrate(1 * dx(LEFT)), integrate(1 * ds(HOLE))] == pytest.approx(
        [0.91 * depth, 1.2 * depth]
    )

    problem = slod.ConvectionDiffusion(
        meshes,
        diffusion={LEFT: 0.02, RIGHT: 20},
        velocity=(1, 0, 0)[:dim],
        boundary=[slod.Dirichlet(INLET, 1), slod.Robin(HOLE, 2, 6)],
        stabilization=None,
    )
    space = problem.function_space
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    diffusive = ufl.dot(ufl.grad(u), ufl.grad(v))
    a = 0.02 * diffusive * dx(LEFT) + 20 * diffusive * dx(RIGHT) + u.dx(0) * v * dx
    inlet = fem.locate_dofs_topological(space, dim - 1, meshes.facet_tags.find(INLET))
    plain = solve_plainly(
        a + 2 * u * v * ds(HOLE), 6 * v * ds(HOLE), [fem.dirichletbc(1.0, inlet, space)]
    )
    assert relative_error(problem, problem.solve_fine(0), plain) < 1e-9
    assert error_of(slod.create_space(problem, 2), {LEFT: 0, RIGHT: 1}) < 1e-2


def create_shell(gmsh, dim, size, order, *, upright=False):
    """Mesh the ring or the shell 1 < r < 2; an upright ring is drawn in the xz plane."""
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    inner, outer = (
        [(dim, shapes.addDisk(0, 0, 0, r, r) if dim == 2 else shapes.addSphere(0, 0, 0, r))]
        for r in (1, 2)
    )
    shell, _ = shapes.cut(outer, inner)
    if upright:
        shapes.rotate(shell, 0, 0, 0, 1, 0, 0, np.pi / 2)
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(dim, [shell[0][1]], 1)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    if upright:
        with pytest.raises(ValueError, match="affineTransform") as caught:
            slod.create_mesh_pair(model_to_mesh(gmsh.model, WORLD, 0, gdim=2).mesh, 1)
        advice = re.findall(r"affineTransform\((.*?)\)", str(caught.value))[0]
        gmsh.model.mesh.affineTransform(ast.literal_eval(advice))
    data = model_to_mesh(gmsh.model, WORLD, 0, gdim=dim)
    gmsh.finalize()
    return data.mesh


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "order", "upright"), [(2, 2, True), (2, 3, False), (3, 2, False)])
def test_round_boundaries(gmsh, dim, order, upright):
    coarse = create_shell(gmsh, dim, 0.6, order, upright=upright)
    errors = []
    for refinements in (2, 3) if dim == 2 else (1, 2):
        meshes = slod.create_mesh_pair(coarse, refinements)
        r = ufl.sqrt(sum(each**2 for each in ufl.SpatialCoordinate(meshes.fine)))
        boundary = [
            slod.Dirichlet(lambda x, k=k: np.isclose(np.linalg.norm(x, axis=0), k), k - 1)
            for k in (1, 2)
        ]
        problem = slod.ConvectionDiffusion(meshes, diffusion=1, velocity=0, boundary=boundary)
        exact = ufl.ln(r) / np.log(2) if dim == 2 else 2 - 2 / r
        errors.append(slod.compute_errors(problem, problem.solve_fine(0), exact).l2)
    assert 3.2 < errors[0] / errors[1] < 4.5
