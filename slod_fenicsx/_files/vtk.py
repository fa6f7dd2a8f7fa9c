"""Files for ParaView and PyVista."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io, mesh

from .._meshes.nested import NestedMeshes
from .._meshes.refine import FineMesh
from .._support.checks import as_path, check_type, describe
from .._support.compat import create_mesh_in_place
from .._support.parallel import shared_errors
from .._values.to_fine_mesh import prolong


def write_vtk(path: str | os.PathLike[str], *functions: fem.Function) -> None:
    """Write functions as the named fields of one dataset. Collective.

    Functions of a pair's coarse mesh appear on the fine mesh, if any function lives there. The
    coarse mesh itself then goes to ``<stem>_coarse.pvd``, for an overlay.

    Args:
        path: A file name that ends in ``.pvd``. Its folder is made if need be.
        *functions: Each becomes a field with its ``name``; a repeated name gets a number.
    """
    if not functions:
        raise ValueError(f"functions must hold at least one Function to write to {describe(path)}")
    for function in functions:
        check_type("each of functions", function, fem.Function)
    domains = [function.function_space.mesh for function in functions]
    pair = next((NestedMeshes(each) for each in domains if isinstance(each, FineMesh)), None)
    domain = pair.fine if pair else domains[0]
    with shared_errors(domain.comm):
        for function, other in zip(functions, domains, strict=True):
            if other is not domain and not (pair and other is pair.coarse):
                raise ValueError(
                    f"functions must share a mesh pair, but {function.name!r} does not"
                )
        if as_path("path", path).suffix != ".pvd":
            raise ValueError(f"path must end in .pvd, got {str(path)!r}")
    main: Path = domain.comm.bcast(as_path("path", path))
    overlay = main.with_name(f"{main.stem}_coarse.pvd")
    with shared_errors(domain.comm):
        for target in [main, overlay] if pair else [main]:
            _check_writable(target)

    fields = [_as_field(function, domain, pair) for function in functions]
    for field, name in zip(fields, _distinct([each.name for each in functions]), strict=True):
        field.name = name
    # DOLFINx takes the points from the first function that is not cellwise.
    with io.VTKFile(domain.comm, main, "w") as file:
        file.write_function(sorted(fields, key=_is_cellwise))
    # Its destructor writes the .pvd again, and that must be over before any rank returns.
    del file
    with shared_errors(domain.comm):
        if pair and domain.comm.rank == 0:
            _write_overlay(overlay, pair)


def _check_writable(path: Path) -> None:
    """Fail here, in Python, rather than halfway through DOLFINx's collective write."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir():
            raise IsADirectoryError("it is a folder")
        if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise PermissionError("permission denied")
    except OSError as error:
        raise type(error)(f"cannot write to path {str(path)!r}: {error}") from error


def _is_cellwise(function: fem.Function) -> bool:
    return function.function_space.ufl_element().embedded_superdegree == 0


def _as_field(function: fem.Function, domain: mesh.Mesh, pair: NestedMeshes | None) -> fem.Function:
    """Return a copy on ``domain`` that is cellwise or of degree 1, as all in one file must be."""
    if pair and function.function_space.mesh is pair.coarse:
        function = prolong(function, pair)
    if pair is None or _is_cellwise(function) or function.function_space == pair.blocks.space:
        field = function.copy()
    else:
        field = pair.create_function(
            domain, pair.template.element("Lagrange", 1, function.ufl_shape)
        )
        field.interpolate(function)
    field.x.scatter_forward()
    return field


def _distinct(names: list[str]) -> list[str]:
    distinct: list[str] = []
    for name in names:
        options = [name, *(f"{name}_{number}" for number in range(2, len(names) + 1))]
        distinct.append(next(option for option in options if option not in distinct))
    return distinct


def _write_overlay(path: Path, pair: NestedMeshes) -> None:
    """Write the coarse mesh from one rank, which spares it the ghost cells."""
    topology = pair.topology
    points = np.empty((topology.vertices.max() + 1, pair.template.dim))
    points[topology.vertices] = topology.corners
    domain = pair.template.create_domain()
    with io.VTKFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(create_mesh_in_place(MPI.COMM_SELF, topology.vertices, points, domain))
