"""Files for ParaView, and pictures."""

import gc

import basix.ufl
import numpy as np
import pytest
import pyvista
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx._files.drawing import gather_views

from helpers import (
    CELL_TYPES,
    WORLD,
    create_pair,
    create_problem,
    create_triangles,
    own_midpoints,
    run_python,
)

pytestmark = pytest.mark.parallel


def interpolate(domain, element, function, name):
    u = fem.Function(fem.functionspace(domain, element), name=name)
    u.interpolate(function)
    return u


def read(path):
    return pyvista.read(path).combine()


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_vtk_files_hold_the_named_fields(cell_type, folder):
    meshes = create_pair(cell_type, 2, 2)
    slod.write_vtk(
        folder / "new" / "u.pvd",
        interpolate(meshes.coarse, ("DG", 0), lambda x: 1.0 * (x[0] > 0.5), "indicator"),
        interpolate(meshes.fine, ("Lagrange", 1), lambda x: x[0] ** 2, "u"),
        interpolate(meshes.coarse, ("Lagrange", 2), lambda x: 1 - x[0] ** 2, "u"),
    )
    grid, overlay = read(folder / "new" / "u.pvd"), read(folder / "new" / "u_coarse.pvd")
    for found, domain in (grid, meshes.fine), (overlay, meshes.coarse):
        assert found.n_cells == WORLD.allreduce(len(own_midpoints(domain)))
    assert np.ravel(grid["u"]) == pytest.approx(grid.points[:, 0] ** 2)
    assert np.ravel(grid["u_2"]) == pytest.approx(1 - grid.points[:, 0] ** 2)
    assert np.array_equal(np.ravel(grid["indicator"]), grid.cell_centers().points[:, 0] > 0.5)


def names_in(folder):
    names = {file.name for file in folder.iterdir()}
    WORLD.barrier()
    return names


def read_series(path):
    reader, series = pyvista.get_reader(path), {}
    for time in reader.time_values:
        reader.set_active_time_value(time)
        series[time] = reader.read().combine()["u"].max()
    WORLD.barrier()
    return series


def create_level(meshes, level):
    return interpolate(meshes.fine, ("Lagrange", 1), lambda x: level + 0 * x[0], "u")


def test_any_ordinary_name_keeps_its_own_field(folder):
    meshes = create_pair(n=2, refinements=1)
    stems = ["eps_0.01", "eps_0.02", "eps_0", "u", "u1", "u_p0_", "ε = 2⁻⁷ & <more> (1)", ".u"]
    for level, stem in enumerate(stems):
        u = create_level(meshes, level)
        u.name = f'"{stem}"'
        slod.write_vtk(folder / f"{stem}.pvd", u)
    for level, stem in enumerate(stems):
        assert (read(folder / f"{stem}.pvd")[f'"{stem}"'] == level).all()
        assert read(folder / f"{stem}_coarse.pvd").n_cells == 4


@pytest.mark.parametrize("time", [None, 1.0])
def test_the_overlay_replaces_only_an_overlay(time, folder):
    meshes = create_pair(n=2, refinements=1)
    slod.write_vtk(folder / "u.pvd", create_level(create_pair(n=3, refinements=1), 0))
    slod.write_vtk(folder / "u.pvd", create_level(meshes, 1))
    assert read(folder / "u_coarse.pvd").n_cells == 4
    WORLD.barrier()
    slod.write_vtk(folder / "u_coarse.pvd", create_level(meshes, 2), time=time)
    slod.write_vtk(folder / "u.pvd", create_level(meshes, 3))
    assert read_series(folder / "u_coarse.pvd") == {time or 0: 2}
    assert read(folder / "u_coarse_2.pvd").n_cells == 4


def test_a_series_grows_and_is_taken_up_again(folder):
    meshes, path = create_pair(n=2, refinements=1), folder / "run_0.5.pvd"
    slod.write_vtk(path, create_level(meshes, 0), time=-1)
    single, overlay = names_in(folder), (folder / "run_0.5_coarse.pvd").stat().st_ino
    for level, time in enumerate([0, 0.1 + 0.2, np.float32(0.5), 1], 1):
        slod.write_vtk(path, create_level(meshes, level), time=time)
        assert (folder / "run_0.5_coarse.pvd").stat().st_ino == overlay
    assert read_series(path) == {-1: 0, 0: 1, 0.1 + 0.2: 2, 0.5: 3, 1: 4}
    slod.write_vtk(path, create_level(meshes, 5), time=0.1 + 0.2)
    assert read_series(path) == {-1: 0, 0: 1, 0.1 + 0.2: 5}
    slod.write_vtk(path, create_level(meshes, 6), time=-0.5)
    assert read_series(path) == {-1: 0, -0.5: 6}
    slod.write_vtk(path, create_level(meshes, 7))
    assert read_series(path) == {0: 7}
    assert names_in(folder) == single


def test_a_step_makes_no_function_space(folder, monkeypatch):
    meshes = create_pair(n=2, refinements=1)
    functions = [
        interpolate(domain, element, lambda x: x[0], "u")
        for domain in (meshes.coarse, meshes.fine)
        for element in [("DG", 0), ("Lagrange", 2)]
    ]
    monkeypatch.delattr(fem, "functionspace")
    slod.write_vtk(folder / "u.pvd", *functions, time=0)
    assert set(read(folder / "u.pvd").array_names) == {"u", "u_2", "u_3", "u_4"}


def test_bad_times_and_foreign_files_are_refused(folder):
    u = create_level(create_pair(n=2, refinements=1), 1)
    for time in np.nan, "1", [1, 2], True, 1j:
        with pytest.raises((TypeError, ValueError), match="time must"):
            slod.write_vtk(folder / "u.pvd", u, time=time)
    if WORLD.rank == 0:
        (folder / "u.pvd").write_text("notes")
    with pytest.raises(ValueError, match="is no series"):
        slod.write_vtk(folder / "u.pvd", u, time=1)
    assert names_in(folder) == {"u.pvd"}


def create_legendre(domain, degree):
    """Return a polynomial with a jump at x = 0.5, in the orthogonal basis of each cell."""
    cell = domain.topology.cell_name()
    if cell in ("quadrilateral", "hexahedron"):
        element = basix.ufl.element("DPC", cell, degree, dpc_variant=basix.DPCVariant.legendre)
    else:
        variant = basix.LagrangeVariant.legendre
        element = basix.ufl.element("DG", cell, degree, lagrange_variant=variant)
    g = interpolate(domain, element, lambda x: polynomial(x, degree), "g")
    right = np.flatnonzero(own_midpoints(domain)[:, 0] > 0.5).astype(np.int32)
    g.interpolate(lambda x: polynomial(x, degree) + 1, right)
    return g


def polynomial(x, degree):
    return (x[0] - 0.3 * x[1] + 0.2 * x[2]) ** degree


@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_polynomials_with_jumps_are_written_and_drawn(cell_type, degree, folder):
    meshes = create_pair(cell_type, 2, 1)
    g = create_legendre(meshes.coarse, degree)
    slod.write_vtk(folder / "alone.pvd", g)
    slod.write_vtk(folder / "both.pvd", create_level(meshes, 1), g)
    for name in "alone.pvd", "both.pvd":
        grid = read(folder / name)
        nodes = grid.cell_connectivity.reshape(grid.n_cells, -1)
        x = grid.points[nodes].T
        assert np.allclose(grid["g"][nodes].T, polynomial(x, degree) + (x[0].mean(0) > 0.5))
        # VTK's own geometry goes wrong unless the nodes are in its order.
        sizes = grid.compute_cell_sizes()
        assert sum(
            abs(sizes[each]).sum() for each in ("Length", "Area", "Volume")
        ) == pytest.approx(1)

    for (_, axes), drawing in gather_views(g, (0.3, 0.3, 0.3), close_up=True).items():
        x = np.full((3, *drawing.values.shape), 0.3 if "hedron" in cell_type else 0.0)
        x[["xyz".index(axis) for axis in axes]] = drawing.corners.transpose(2, 0, 1)
        expected = polynomial(x, degree) + (x[0].mean(axis=1, keepdims=True) > 0.5)
        # A slice is linear between its nodes, which misses by up to h² |g″| / 8.
        assert drawing.values == pytest.approx(expected, abs=0.02)


def create_quarter_disc():
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5**0.5, 0.5**0.5], [0, 0.5], [0.5, 0]])
    return create_triangles(points, [range(6)], degree=2)


def test_curved_cells_stay_curved(folder):
    meshes = slod.create_mesh_pair(create_quarter_disc(), 3)
    x = interpolate(meshes.coarse, ("Lagrange", 2), lambda x: x[0], "x")
    slod.write_vtk(folder / "u.pvd", create_level(meshes, 1), x)
    grid, overlay = read(folder / "u.pvd"), read(folder / "u_coarse.pvd")
    assert grid["x"] == pytest.approx(grid.points[:, 0])
    assert (overlay.n_cells, overlay.n_points) == (1, 6)
    assert np.linalg.norm(overlay.points, axis=1) == pytest.approx([0, 1, 1, 0.5, 1, 0.5])
    for u in x, interpolate(meshes.coarse, ("DG", 0), lambda x: 1 + 0 * x[0], "one"):
        (drawing,) = gather_views(u, None, close_up=True).values()
        if WORLD.rank == 0:
            assert drawing.corners.sum(axis=2).max() == pytest.approx(2**0.5)


def test_vectors_and_tensors_have_three_dimensions(folder):
    meshes = create_pair("triangle", 2, 1)
    symmetric = basix.ufl.element("DG", "triangle", 0, shape=(2, 2), symmetry=True)
    tensor = fem.Function(fem.functionspace(meshes.fine, symmetric), name="k")
    tensor.x.array[:] = np.tile([1, 2, 3], len(tensor.x.array) // 3)
    slod.write_vtk(
        folder / "u.pvd",
        interpolate(meshes.coarse, ("RT", 1), lambda x: x[:2], "flux"),
        interpolate(meshes.fine, ("Lagrange", 3, (2,)), lambda x: x[:2] ** 3, "b"),
        tensor,
    )
    grid = read(folder / "u.pvd")
    assert grid["flux"] == pytest.approx(np.asarray(grid.points))
    assert grid["b"] == pytest.approx(np.asarray(grid.points) ** 3)
    assert np.allclose(grid["k"], [1, 2, 0, 2, 3, 0, 0, 0, 0])


def test_an_unwritable_path_is_named(folder):
    u = create_problem().solve_fine(1)
    slod.write_vtk(folder / "u.pvd", u)
    with pytest.raises(OSError, match=r"cannot write to path .*inner\.pvd"):
        slod.write_vtk(folder / "u.pvd" / "inner.pvd", u)


@pytest.mark.parametrize(("cell_type", "panels"), [("triangle", 2), ("hexahedron", 6)])
def test_fields_share_one_scale(cell_type, panels, folder):
    meshes = create_pair(cell_type, 2, 2)
    functions = {
        "low": interpolate(meshes.fine, ("Lagrange", 1), lambda x: -x[0], "u"),
        "high": interpolate(meshes.coarse, ("DG", 0), lambda x: 3 + 0 * x[0], "v"),
    }
    figure = slod.plot.fields(functions, folder / "fields.png")
    assert (folder / "fields.png").read_bytes().startswith(b"\x89PNG")
    assert (figure is None) == (WORLD.rank > 0)
    if figure:
        scales = [panel.collections[0].get_clim() for panel in figure.axes[:panels]]
        assert np.allclose(scales, (-1, 3))
        assert len(figure.axes) == panels + 1


def test_a_field_in_1d_is_a_line():
    u = interpolate(create_pair("interval", 5, 2).fine, ("Lagrange", 1), lambda x: x[0] ** 2, "u")
    if figure := slod.plot.field(u):
        x, y = figure.axes[0].lines[0].get_data()
        assert (np.diff(x) >= 0).all()
        assert y == pytest.approx(x**2)


@pytest.mark.parametrize("cell_type", ["interval", "triangle", "hexahedron"])
def test_a_basis_function_is_drawn_over_its_patch(cell_type):
    meshes = create_pair(cell_type, 7, 1)
    space = slod.create_space(create_problem(meshes), 1, selection="weighted")
    if figure := slod.plot.basis_function(space, (0.48, 0.5, 0.5)[: meshes.fine.topology.dim]):
        assert figure.axes[0].get_xlim() == pytest.approx((1.7 / 7, 5.3 / 7), abs=1e-5)


@pytest.mark.skipif(WORLD.size > 1, reason="starts a process")
def test_plotting_is_optional_at_import():
    script = """import sys
sys.modules.update(matplotlib=None, pyvista=None)
import slod_fenicsx
try:
    slod_fenicsx.plot.convergence({"": {}})
except ImportError as error:
    print(error)"""
    assert "pip install matplotlib pyvista" in run_python("-c", script)


def test_the_overlay_needs_no_living_pair(folder):
    u = create_problem(create_pair(n=3)).solve_fine(1)
    gc.collect()
    slod.write_vtk(folder / "u.pvd", u)
    assert read(folder / "u_coarse.pvd").n_cells == 9
