"""Files for ParaView, and pictures."""

import gc
import time

import numpy as np
import pytest
import pyvista
from dolfinx import fem, io

import slod_fenicsx as slod

from helpers import CELL_TYPES, WORLD, create_pair, create_problem, own_midpoints, run_python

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


def test_no_rank_returns_before_the_last_write(folder, monkeypatch):
    class SlowFile(io.VTKFile):
        def __del__(self):
            """DOLFINx writes the .pvd once more at this point."""
            if WORLD.rank == 0:
                time.sleep(0.2)
                with (folder / "freed").open("a") as log:
                    log.write("x")

    monkeypatch.setattr(io, "VTKFile", SlowFile)
    problem = create_problem()
    slod.write_vtk(folder / "u.pvd", problem.solve_fine(1))
    assert (folder / "freed").read_text() == "xx"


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
