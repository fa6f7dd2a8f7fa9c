"""Files for ParaView and PyVista."""

import itertools
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from .._meshes.refine import FineMesh
from .._support.arrays import digest
from .._support.checks import as_path, as_real_array, check_type, describe
from .._support.parallel import check_same, shared_errors
from .._support.progress import logger
from .._support.typing import Floats
from . import vtk_xml
from .drafts import Drafts, drafting, writing
from .sampling import Grid, check_sampled, degree_of, has_jumps, is_cellwise
from .vtk_xml import Collection, Fields

# Notes in a .pvd file: in an overlay, a hash of its mesh; in a result, the name of its overlay.
MESH_NOTE, OVERLAY_NOTE = "slod_coarse_mesh", "slod_overlay"


def write_vtk(
    path: str | os.PathLike[str], *functions: fem.Function, time: float | None = None
) -> None:
    """Write functions as the named fields of one dataset. Collective.

    Functions of a pair's coarse mesh appear on the fine mesh, if any function lives there. The
    coarse mesh itself then goes to ``<stem>_coarse.pvd``, for an overlay, or to
    ``<stem>_coarse_2.pvd`` if another result has that name. A failure leaves the old files whole.

    Args:
        path: A file name that ends in ``.pvd``. Its folder is made if need be.
        *functions: Each becomes a field with its ``name``; a repeated name gets a number.
        time: Adds the dataset to the series at ``path``, and drops any steps from this time on.
            With None, the dataset replaces all that was there.

    Example:
        >>> slod.write_vtk("results/run.pvd", space.solve(1), space.estimate_error(1).indicator)
    """
    if not functions:
        raise ValueError(f"functions must hold at least one Function to write to {describe(path)}")
    for function in functions:
        check_type("each of functions", function, fem.Function)
    domains = [function.function_space.mesh for function in functions]
    domain = next((each for each in domains if isinstance(each, FineMesh)), domains[0])
    comm, coarse = domain.comm, domain.coarse if isinstance(domain, FineMesh) else None
    with shared_errors(comm):
        for function, other in zip(functions, domains, strict=True):
            check_sampled("each of functions", function)
            if other is not domain and other is not coarse:
                raise ValueError(
                    f"functions must share a mesh pair, but {function.name!r} does not"
                )
        if as_path("path", path).suffix != ".pvd":
            raise ValueError(f"path must end in .pvd, got {str(path)!r}")
        time = _as_time(time)
    names = _distinct([each.name for each in functions])
    check_same(comm, time=time, functions=len(functions))
    main, names = comm.bcast((as_path("path", path), names))

    degree = max(degree_of(each) for each in functions if each.function_space.mesh is domain)
    grid = Grid(domain, degree, jumps=any(map(has_jumps, functions)))
    fields: dict[str, dict[str, Floats]] = {"PointData": {}, "CellData": {}}
    for name, function in zip(names, functions, strict=True):
        place = "CellData" if is_cellwise(function) else "PointData"
        fields[place][name] = _pad(grid.sample(function), function.ufl_shape)

    with writing(comm, main):
        main.parent.mkdir(parents=True, exist_ok=True)
    obsolete: list[Path] = []
    with drafting(comm, main) as drafts:
        notes = {OVERLAY_NOTE: _draft_overlay(drafts, main, coarse, obsolete)} if coarse else {}
        obsolete += _draft_step(drafts, comm, main, grid, fields, time, notes)
    for file in obsolete:
        with suppress(OSError):
            file.unlink()
    comm.barrier()


def _draft_step(
    drafts: Drafts,
    comm: MPI.Comm,
    path: Path,
    grid: Grid,
    fields: Fields,
    time: float | None,
    notes: dict[str, str],
) -> list[Path]:
    """Draft a dataset and its .pvd; return, on the first rank, the files that these supersede."""
    kept: list[Any] = []
    number = 0
    with writing(comm, path):
        if comm.rank == 0:
            kept, dropped = _split_steps(path, time)
            taken = {step["file"] for step in kept}
            number = next(n for n in itertools.count(len(kept)) if _index(path, n) not in taken)
    number = comm.bcast(number)
    pieces = [f"{path.stem}_p{rank}_{number:06}.vtu" for rank in range(comm.size)]
    filled = list(itertools.compress(pieces, comm.allgather(len(grid.cells))))
    obsolete = []
    with writing(comm, path):
        if len(grid.cells):
            drafts.write(path.with_name(pieces[comm.rank]), vtk_xml.encode_piece(grid, fields))
        if comm.rank == 0:
            index = _index(path, number)
            steps = [*kept, {"timestep": repr(time or 0), "part": "0", "file": index}]
            drafts.write(path.with_name(index), [vtk_xml.encode_pieces(filled, fields)])
            drafts.write(path, [vtk_xml.encode_collection(Collection(notes, steps))])
            obsolete = list(_files_of(path, dropped) - {*taken, index, *filled})
    return [path.with_name(name) for name in obsolete]


def _split_steps(path: Path, time: float | None) -> tuple[list[Any], list[Any]]:
    """Return the steps at ``path`` that come before ``time``, and the others."""
    old = vtk_xml.read_collection(path)
    if old is None:
        if time is None:
            return [], []
        raise ValueError(
            f"path {str(path)!r} is damaged, or is no series to add the time {time} to; remove it"
        )
    if time is None or MESH_NOTE in old.notes:
        return [], old.steps
    earlier = [step for step in old.steps if float(step["timestep"]) < time]
    return earlier, [step for step in old.steps if float(step["timestep"]) >= time]


def _index(path: Path, number: int) -> str:
    return f"{path.stem}{number:06}.pvtu"


def _files_of(path: Path, steps: list[dict[str, str]]) -> set[str]:
    """Return the files of some steps, but only those that are named after ``path``."""
    is_ours = re.compile(re.escape(path.stem) + r"(\d{6}\.pvtu|_p\d+_\d{6}\.vtu)").fullmatch
    indices = [step["file"] for step in steps if is_ours(step["file"])]
    pieces = [piece for index in indices for piece in vtk_xml.read_pieces(path.with_name(index))]
    return {*indices, *filter(is_ours, pieces)}


def _draft_overlay(drafts: Drafts, main: Path, coarse: mesh.Mesh, obsolete: list[Path]) -> str:
    """Draft the overlay unless it is there already, and return its file's name."""
    comm, grid = coarse.comm, Grid(coarse)
    mark = f"{digest(np.array(comm.allgather(digest(grid.points, grid.cells)))):x}"
    found: Any = None
    with writing(comm, main):
        if comm.rank == 0:
            found = _find_overlay(main, mark)
    path, is_current = comm.bcast(found)
    if not is_current:
        obsolete += _draft_step(drafts, comm, path, grid, {}, None, {MESH_NOTE: mark})
    return path.name


def _find_overlay(main: Path, mark: str) -> tuple[Path, bool]:
    """Return the first name that is free or holds an overlay, and whether that is up to date."""
    usual = path = main.with_name(f"{main.stem}_coarse.pvd")
    for number in itertools.count(2):
        old = vtk_xml.read_collection(path) if os.access(path, os.R_OK) else None
        if old and MESH_NOTE in old.notes:
            files = _files_of(path, old.steps)
            is_whole = len(files) > 1 and all(path.with_name(name).is_file() for name in files)
            return path, is_whole and old.notes[MESH_NOTE] == mark
        if not os.path.lexists(path):
            break
        path = usual.with_stem(f"{usual.stem}_{number}")
    if path != usual:
        logger.warning("%s holds another result, so the coarse mesh goes to %s", usual, path.name)
    return path, False


def _as_time(time: Any) -> float | None:
    if time is None:
        return None
    value = as_real_array("time", time)
    if value.shape or isinstance(time, bool) or not np.isfinite(value):
        raise ValueError(f"time must be a finite number or None, got {describe(time)}")
    return float(value)


def _pad(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Fill up vectors and tensors with zeros, as VTK takes them to be three-dimensional."""
    if len(shape) not in (1, 2) or max(shape) > 3:
        return values
    padding = [(0, 0), *((0, 3 - length) for length in shape)]
    return np.pad(values.reshape(len(values), *shape), padding).reshape(-1, 3 ** len(shape))


def _distinct(names: list[str]) -> list[str]:
    distinct: list[str] = []
    # VTK cannot read an array with no name.
    for name in (each or "f" for each in names):
        options = [name, *(f"{name}_{number}" for number in range(2, len(names) + 1))]
        distinct.append(next(option for option in options if option not in distinct))
    return distinct
