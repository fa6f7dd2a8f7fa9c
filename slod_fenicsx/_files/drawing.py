"""Functions as segments or triangles that Matplotlib can draw, gathered on the first rank."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from .._support.parallel import shared_errors, unlimited
from .._support.typing import Floats
from .sampling import Grid, check_sampled, degree_of, has_jumps, is_cellwise

# Points across the domain that a picture tells apart; a panel has fewer pixels.
RESOLUTION = 512


class Drawing(NamedTuple):
    """Segments or triangles, each with its own corners and the values there."""

    corners: Floats
    values: Floats


def import_libraries() -> tuple[Any, Any]:
    """Return Matplotlib and PyVista, which the rest of the package does not need."""
    try:
        import matplotlib.figure
        import pyvista
    except ImportError as error:
        raise ImportError(
            f"slod_fenicsx.plot needs {error.name}; run pip install matplotlib pyvista"
        ) from error
    return matplotlib, pyvista


def gather_views(
    u: fem.Function, through: Any, *, close_up: bool = False
) -> dict[tuple[str, str], Drawing]:
    """Return the drawing for each view, by its caption and its axes; whole on the first rank.

    A close-up keeps every triangle on which u is not zero. Other views keep what a panel resolves.
    """
    domain = u.function_space.mesh
    dim, comm, x = domain.topology.dim, domain.comm, domain.geometry.x
    bounds = np.array(
        comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    )
    low, high = bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)
    samples = _sample(u)
    with shared_errors(comm):
        grid = _to_pyvista(*samples)
        if dim < 3:
            views = {("", "xy"[:dim]): _as_drawing(grid, list(range(dim)))}
        else:
            point = (low + high) / 2 if through is None else np.asarray(through, float)
            if point.shape != (3,) or (point < low).any() or (point > high).any():
                raise ValueError(f"through must be a point in the domain, got {through!r}")
            # A slice along faces would meet the cells on both sides, or on neither.
            origin = point + 1e-6 * (high - low) * np.where(point < high, 1, -1)
            views = {
                (f", {normal} = {point[i]:.3g}", "xyz".replace(normal, "")): _as_drawing(
                    _slice(grid, i, origin), [j for j in range(3) if j != i]
                )
                for i, normal in enumerate("xyz")
            }
    if dim > 1:
        steps = dict(zip("xyz", (high - low) / RESOLUTION, strict=True))
        for view, drawing in views.items():
            grid_steps = np.array([steps[axis] for axis in view[1]])
            views[view] = _support(drawing) if close_up else _thin(drawing, grid_steps)
    gathered = unlimited(comm).gather(views) or [views]
    return {
        view: Drawing(*map(np.concatenate, zip(*(each[view] for each in gathered), strict=True)))
        for view in views
    }


def _support(drawing: Drawing) -> Drawing:
    return Drawing(*(array[drawing.values.any(axis=1)] for array in drawing))


def _thin(drawing: Drawing, step: Floats) -> Drawing:
    """Move the corners onto a grid, and drop the triangles that collapse."""
    corners = np.rint(drawing.corners / step)
    (ax, ay), (bx, by) = (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)
    visible = ax * by != ay * bx
    return Drawing(step * corners[visible], drawing.values[visible])


def _sample(u: fem.Function) -> tuple[Grid, Floats]:
    """Return a grid with u's values at its points. Collective."""
    check_sampled("each function", u)
    if u.ufl_shape:
        raise ValueError(
            f"only scalar functions can be drawn, but {u.name!r} has shape {u.ufl_shape}"
        )
    domain, degree = u.function_space.mesh, degree_of(u)
    dim = domain.topology.dim
    if degree > 1:
        # Colours are linear between the nodes, so large cells need more than the polynomial does.
        across = domain.topology.index_map(dim).size_global ** (1 / dim)
        degree = int(np.clip(RESOLUTION / 2 ** (dim - 1) / across, degree, 2 * degree))
    # VTK garbles cell data when it slices curved cells, so all values go to the points.
    grid = Grid(domain, degree, jumps=has_jumps(u) or is_cellwise(u))
    return grid, grid.sample(u)[:, 0].repeat(grid.cells.shape[1] if is_cellwise(u) else 1)


def _to_pyvista(grid: Grid, values: Floats) -> Any:
    _, pyvista = import_libraries()
    count, width = grid.cells.shape
    if count == 0:
        return pyvista.UnstructuredGrid()
    cells = np.column_stack([np.full(count, width), grid.cells]).ravel()
    result = pyvista.UnstructuredGrid(cells, np.full(count, grid.vtk_type), grid.points)
    result.point_data["u"] = values
    return result


def _slice(grid: Any, axis: int, origin: Floats) -> Any:
    """Cut across an axis. PyVista's own slice would merge the two sides of a jump."""
    from vtkmodules.vtkCommonDataModel import vtkNonMergingPointLocator, vtkPlane
    from vtkmodules.vtkFiltersCore import vtkCutter

    if grid.n_cells == 0:
        return grid
    plane, cutter = vtkPlane(), vtkCutter()
    plane.SetOrigin(*origin)
    plane.SetNormal(*np.eye(3)[axis])
    cutter.SetCutFunction(plane)
    cutter.SetLocator(vtkNonMergingPointLocator())
    cutter.SetInputData(grid)
    cutter.Update()
    return import_libraries()[1].wrap(cutter.GetOutput())


def _as_drawing(grid: Any, axes: list[int]) -> Drawing:
    count = len(axes) + 1
    if grid.n_cells == 0:
        return Drawing(np.empty((0, count, len(axes))), np.empty((0, count)))
    simplices = grid.cast_to_unstructured_grid().triangulate()
    cells = simplices.cell_connectivity.reshape(-1, count)
    values = np.asarray(simplices.point_data["u"])[cells]
    return Drawing(np.asarray(simplices.points)[:, axes][cells], values)
