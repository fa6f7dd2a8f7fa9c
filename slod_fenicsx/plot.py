"""Pictures of fields, basis functions and convergence curves. They need no display.

This module needs the extra ``plot``: Matplotlib, and PyVista for the cells and the slices.
Functions that take a DOLFINx function are collective. The first rank gathers what is drawn and
returns the figure; the others return None.
"""

import io
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ._files.drafts import drafting, writing
from ._files.drawing import Drawing, gather_views, import_libraries
from ._online.inspection import Where
from ._space import Space
from ._support.checks import as_path, check_type
from ._support.parallel import shared_errors
from ._support.typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["basis_function", "convergence", "field", "fields"]

_Path = str | os.PathLike[str] | None

# Inches of one panel, and dots for each inch.
_PANEL, _DPI = 3.6, 130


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
        functions: The functions, by title. They may be of any element, on any mesh.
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
        for (place, axes), drawing in gather_views(function, through).items():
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
    if shape := space.problem.function_space.value_shape:
        raise ValueError(
            f"space must be scalar, got the shape {shape}; draw one component by "
            "plot.field(space.basis_function(cell).sub(i).collapse())"
        )
    source, comm = space.basis_source(cell), space.problem.meshes.fine.comm
    patch = space.basis_patch(cell)
    spaces = patch.function_space
    inside = np.concatenate(comm.allgather(spaces.tabulate_dof_coordinates()[patch.x.array > 0]))
    functions = {"basis function": space.basis_function(cell), "its source": source, "": patch}
    *drawn, outline = (
        gather_views(each, inside.mean(axis=0), close_up=True) for each in functions.values()
    )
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
        if xscale == "log" and panel.get_xlim()[1] < 200 * panel.get_xlim()[0]:
            # A short range, such as that of mesh sizes, has too few powers of ten to label.
            panel.set_xscale("log", base=2)
        panel.grid(alpha=0.3)
    figure.legend(lines.values(), lines.keys(), loc="outside right center", fontsize="small")
    _save(figure, path)
    return figure


def _create_figure(count: int, columns: int, aspect: float) -> tuple["Figure", list["Axes"]]:
    matplotlib, _ = import_libraries()
    rows = -(-count // columns)
    width = _PANEL * max(1, 0.6 / aspect) ** 0.5
    size = (width * columns + 0.9, (width * aspect + 0.3) * rows + 0.2)
    figure = matplotlib.figure.Figure(size, _DPI, layout="compressed")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _draw_panels(
    panels: dict[str, tuple[Drawing, str]],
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
    panel: "Axes", drawing: Drawing, axes: str, limits: tuple[float, float], log: bool, cmap: str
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
    if path is None:
        return
    target, picture = as_path("path", path), io.BytesIO()
    if not target.suffix:
        target = target.with_name(
            f"{target.name.rstrip('.')}.{figure.canvas.get_default_filetype()}"
        )
    figure.savefig(picture, format=target.suffix[1:], bbox_inches="tight")
    with drafting(MPI.COMM_SELF, target) as drafts, writing(MPI.COMM_SELF, target):
        drafts.write(target, [picture.getvalue()])
