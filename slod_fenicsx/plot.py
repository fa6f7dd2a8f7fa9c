"""Pictures of fields, basis functions and convergence curves. They need no display.

This module needs the extra ``plot``: Matplotlib, and PyVista for the cells and the slices.
Functions that take a DOLFINx function are collective. The first rank gathers what is drawn and
returns the figure; the others return None.
"""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx import plot as dolfinx_plot

from ._checks import as_path, check_type
from ._inspection import Where
from ._parallel import shared_errors
from ._space import Space
from ._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["basis_function", "convergence", "field", "fields"]

_Path = str | os.PathLike[str] | None

# Inches of one panel, and dots for each inch.
_PANEL, _DPI = 3.6, 130


class _Drawing(NamedTuple):
    """Segments or triangles, each with its own corners and the values there."""

    corners: Floats
    values: Floats


def field(u: fem.Function, path: _Path = None, **options: Any) -> "Figure | None":
    """Draw one function under its name; `fields` lists the options."""
    check_type("u", u, fem.Function)
    return fields({u.name: u}, path, **options)


def fields(
    functions: Mapping[str, fem.Function],
    path: _Path = None,
    *,
    limits: tuple[float, float] | None = None,
    through: Sequence[float] | None = None,
    log: bool = False,
    cmap: str = "viridis",
    columns: int | None = None,
) -> "Figure | None":
    """Draw scalar functions side by side, on one scale. In 3D each gets a row of three slices.

    Args:
        functions: The functions, by title. They may be of degree 0 or Lagrange, on any mesh.
        path: Where to save the picture, if anywhere.
        limits: The ends of the scale; by default it holds all values.
        through: In 3D, the point where the slices meet; by default the middle of the domain.
        log: Whether to show the absolute value on a logarithmic scale.
        cmap: The name of a Matplotlib colour map.
        columns: How many panels stand in a row.
    """
    check_type("functions", functions, Mapping, " from titles to Functions")
    if not functions:
        raise ValueError(f"functions must hold at least one Function, got {functions!r}")
    panels = {}
    for title, function in functions.items():
        check_type(f"functions[{title!r}]", function, fem.Function)
        for (place, axes), drawing in _gather(function, through).items():
            panels[title + place] = (drawing, axes)
    domain, figure = function.function_space.mesh, None
    with shared_errors(domain.comm):
        if domain.comm.rank == 0:
            columns = columns or (3 if domain.topology.dim == 3 else len(panels))
            figure = _draw_panels(panels, limits, log, cmap, columns)
            _save(figure, path)
    return figure


def basis_function(space: Space, cell: Where, path: _Path = None) -> "Figure | None":
    """Draw a basis function beside its source, over their patch. In 3D, draw a slice of each.

    Args:
        space: The space.
        cell: The global index of a coarse cell, or a point in it.
        path: Where to save the picture, if anywhere.
    """
    check_type("space", space, Space)
    source, comm = space.basis_source(cell), space.problem.meshes.coarse.comm
    patch = space.basis_patch(cell)
    spaces = patch.function_space
    inside = np.concatenate(comm.allgather(spaces.tabulate_dof_coordinates()[patch.x.array > 0]))
    functions = {"basis function": space.basis_function(cell), "its source": source, "": patch}
    *drawn, outline = (_gather(each, inside.mean(axis=0)) for each in functions.values())
    figure = None
    with shared_errors(comm):
        if comm.rank == 0:
            figure, panels = _create_figure(2, 2, aspect=0.85)
            place, axes = view = list(outline)[-1]
            cells = outline[view].corners[outline[view].values.min(axis=1) > 0]
            low, high = cells.min(axis=(0, 1)), cells.max(axis=(0, 1))
            for panel, title, drawing in zip(panels, functions, drawn, strict=False):
                largest = np.abs(drawing[view].values).max()
                colours = _draw(panel, drawing[view], axes, (-largest, largest), False, "RdBu_r")
                panel.set_title(title + place)
                for i, name in enumerate(("xlim", "ylim")[: len(axes)]):
                    margin = 0.1 * (high[i] - low[i])
                    panel.set(**{name: (low[i] - margin, high[i] + margin)})
                if colours is not None:
                    figure.colorbar(colours, ax=panel, shrink=0.8)
                    _outline(panel, cells)
            _save(figure, path)
    return figure


def convergence(
    panels: Mapping[str, Mapping[str, tuple[Sequence[float], Sequence[float]]]],
    path: _Path = None,
    *,
    xlabel: str = "H",
    ylabel: str = "error",
    xscale: str = "log",
    styles: Mapping[str, Mapping[str, Any]] | None = None,
) -> "Figure":
    """Draw curves on a logarithmic y-axis, with one legend for all panels. Not collective.

    Args:
        panels: For each panel's title, its curves by label, each a pair of x and y values.
        path: Where to save the picture, if anywhere.
        xlabel: The label of the x-axes.
        ylabel: The label of the y-axes.
        xscale: ``"log"`` or ``"linear"``.
        styles: Keywords for Matplotlib's ``plot``, by label.
    """
    check_type("panels", panels, Mapping, " from titles to curves")
    labels = list(dict.fromkeys(label for curves in panels.values() for label in curves))
    figure, axes = _create_figure(len(panels), len(panels), aspect=1.0)
    figure.set_size_inches(1.25 * _PANEL * len(panels) + 2.4, max(1.25 * _PANEL, len(labels) / 4.6))
    lines = {}
    for panel, (title, curves) in zip(axes, panels.items(), strict=True):
        for label, (x, y) in curves.items():
            style = {"color": f"C{labels.index(label) % 10}", "marker": "o", "markersize": 4}
            (lines[label],) = panel.plot(x, y, **{**style, **(styles or {}).get(label, {})})
        panel.set(title=title, xlabel=xlabel, ylabel=ylabel, xscale=xscale, yscale="log")
        panel.grid(alpha=0.3)
    figure.legend(lines.values(), lines.keys(), loc="outside right center", fontsize="small")
    _save(figure, path)
    return figure


def _import_libraries() -> tuple[Any, Any]:
    try:
        import matplotlib.figure
        import pyvista
    except ImportError as error:
        raise ImportError(
            f"slod_fenicsx.plot needs {error.name}; run pip install matplotlib pyvista"
        ) from error
    return matplotlib, pyvista


def _gather(u: fem.Function, through: Any) -> dict[tuple[str, str], _Drawing]:
    """Return the drawing for each view, by its caption and its axes; whole on the first rank."""
    domain = u.function_space.mesh
    dim, comm, x = domain.topology.dim, domain.comm, domain.geometry.x
    bounds = np.array(
        comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    )
    low, high = bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)
    with shared_errors(comm):
        grid = _as_grid(u)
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
                    grid.slice(normal, origin) if grid.n_cells else grid,
                    [j for j in range(3) if j != i],
                )
                for i, normal in enumerate("xyz")
            }
    gathered = comm.gather(views) or [views]
    return {
        view: _Drawing(*map(np.concatenate, zip(*(each[view] for each in gathered), strict=True)))
        for view in views
    }


def _as_grid(u: fem.Function) -> Any:
    _, pyvista = _import_libraries()
    space = u.function_space
    if u.ufl_shape:
        raise ValueError(
            f"only scalar functions can be drawn, but {u.name!r} has shape {u.ufl_shape}"
        )
    domain, dim = space.mesh, space.mesh.topology.dim
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    if len(cells) == 0:
        return pyvista.UnstructuredGrid()
    is_cellwise = space.ufl_element().embedded_superdegree == 0
    arrays = (
        dolfinx_plot.vtk_mesh(domain, dim, cells)
        if is_cellwise
        else dolfinx_plot.vtk_mesh(space, cells)
    )
    grid = pyvista.UnstructuredGrid(*arrays)
    if is_cellwise:
        grid.cell_data["u"] = u.x.array[space.dofmap.list[cells, 0]]
    else:
        grid.point_data["u"] = u.x.array
    return grid


def _as_drawing(grid: Any, axes: list[int]) -> _Drawing:
    count = len(axes) + 1
    if grid.n_cells == 0:
        return _Drawing(np.empty((0, count, len(axes))), np.empty((0, count)))
    simplices = grid.cast_to_unstructured_grid().triangulate()
    cells = simplices.cell_connectivity.reshape(-1, count)
    if "u" in simplices.cell_data:
        values = np.asarray(simplices.cell_data["u"])[:, None].repeat(count, axis=1)
    else:
        values = np.asarray(simplices.point_data["u"])[cells]
    return _Drawing(np.asarray(simplices.points)[:, axes][cells], values)


def _create_figure(count: int, columns: int, aspect: float) -> tuple["Figure", list["Axes"]]:
    matplotlib, _ = _import_libraries()
    rows = -(-count // columns)
    width = _PANEL * max(1, 0.6 / aspect) ** 0.5
    size = (width * columns + 0.9, (width * aspect + 0.3) * rows + 0.2)
    figure = matplotlib.figure.Figure(size, _DPI, layout="compressed")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _draw_panels(
    panels: dict[str, tuple[_Drawing, str]],
    limits: tuple[float, float] | None,
    log: bool,
    cmap: str,
    columns: int,
) -> "Figure":
    if log:
        panels = {k: (d._replace(values=np.abs(d.values)), axes) for k, (d, axes) in panels.items()}
    low = min(drawing.values.min() for drawing, _ in panels.values())
    high = max(drawing.values.max() for drawing, _ in panels.values())
    limits = limits or (max(low, 1e-12 * high) if log else low, high)
    extents = np.ptp(next(iter(panels.values()))[0].corners, axis=(0, 1))
    aspect = np.clip(extents[1] / extents[0], 0.25, 1.5) if len(extents) == 2 else 0.8
    figure, axes = _create_figure(len(panels), columns, aspect)
    for panel, (title, (drawing, names)) in zip(axes, panels.items(), strict=True):
        colours = _draw(panel, drawing, names, limits, log, cmap)
        panel.set_title(title)
    if colours is not None:
        beyond = [["neither", "max"], ["min", "both"]][int(low < limits[0])][int(high > limits[1])]
        figure.colorbar(colours, ax=axes, extend=beyond)
    return figure


def _draw(
    panel: "Axes", drawing: _Drawing, axes: str, limits: tuple[float, float], log: bool, cmap: str
) -> Any:
    """Draw a line in 1D; otherwise draw colours, and return them for a colour bar."""
    panel.set_xlabel(axes[0])
    if len(axes) == 1:
        x = drawing.corners[..., 0]
        order = np.lexsort((x.ravel(), x.mean(axis=1).repeat(2)))
        panel.plot(x.ravel()[order], drawing.values.ravel()[order])
        margin = 0 if log else 0.05 * (limits[1] - limits[0]) or 1
        panel.set(yscale="log" if log else "linear", ylim=(limits[0] - margin, limits[1] + margin))
        return None
    x, y = drawing.corners.reshape(-1, 2).T
    values = np.maximum(drawing.values, limits[0]) if log else drawing.values
    panel.set(ylabel=axes[1], aspect="equal", xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    return panel.tripcolor(
        x,
        y,
        np.arange(len(x)).reshape(-1, 3),
        values.ravel(),
        shading="gouraud",
        norm="log" if log else None,
        vmin=limits[0],
        vmax=limits[1],
        cmap=cmap,
        rasterized=True,
    )


def _outline(panel: "Axes", triangles: Floats) -> None:
    """Draw the edges that only one of the triangles has."""
    scale = np.ptp(triangles)
    points, labels = np.unique(
        (triangles.reshape(-1, 2) / scale).round(5), axis=0, return_inverse=True
    )
    edges = np.sort(labels.reshape(-1, 3)[:, [[0, 1], [1, 2], [2, 0]]], axis=2).reshape(-1, 2)
    distinct, counts = np.unique(edges, axis=0, return_counts=True)
    panel.plot(*(scale * points[distinct[counts == 1]]).T, color="black", linewidth=0.8)


def _save(figure: "Figure", path: _Path) -> None:
    if path is not None:
        target = as_path("path", path)
        target.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(target, bbox_inches="tight")
