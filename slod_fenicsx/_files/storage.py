"""Saved spaces. docs/output.md describes the format."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from scipy import sparse

from .._basis.functions import Basis
from .._basis.settings import Settings
from .._coarse.system import Projection, add_over_ranks
from .._equation.operator import Operator
from .._support.checks import as_path
from .._support.parallel import shared_errors
from .._support.typing import Ints
from .fingerprint import check_fingerprint, compute_fingerprint

FORMAT, VERSION = "slod_fenicsx.space", 1

SAVED_SETTINGS = ("layers", "selection", "backend", "p", "p_w")

# Bytes in a chunk of a dataset. Each chunk has a checksum, and a rank reads only those it needs.
CHUNK_BYTES = 2**20


class Contents(NamedTuple):
    """What a file keeps of a space; the rest is quick to compute from it."""

    settings: Settings
    sigma: float
    basis: Basis
    projection: Projection


def write_space(path: Any, operator: Operator, contents: Contents) -> None:
    """Write beside the target, rank by rank, and rename when the file is whole. Collective."""
    comm = operator.comm
    with shared_errors(comm):
        path = as_path("path", path)
    path = comm.bcast(path.resolve())
    draft = path.with_name(f".{path.name}.{comm.bcast(uuid.uuid4().hex[:8])}.tmp")
    fingerprint, tables = compute_fingerprint(operator), _own_tables(operator, contents)
    lengths = comm.allgather({name: len(rows) for name, rows in tables.items()})
    offsets = {name: sum(each[name] for each in lengths[: comm.rank]) for name in tables}
    tables["entries/piece"] = tables["entries/piece"] + offsets["pieces/values"]
    try:
        with shared_errors(comm), _writing(path):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                _write_header(draft, operator, contents, fingerprint)
        for turn in range(comm.size):
            with shared_errors(comm), _writing(path):
                if comm.rank == turn:
                    with h5py.File(draft, "r+", libver="v110") as file:
                        for name, rows in tables.items():
                            if name not in file:
                                _create_table(file, name, rows, sum(each[name] for each in lengths))
                            file[name][offsets[name] : offsets[name] + len(rows)] = rows
                    with draft.open("rb+") as written:
                        os.fsync(written.fileno())
        with shared_errors(comm), _writing(path):
            if comm.rank == 0:
                os.replace(draft, path)
    finally:
        if comm.rank == 0 and draft.exists():
            draft.unlink()


def read_space(path: Any, operator: Operator, coarse_options: Any) -> Contents:
    """Read this rank's part, after checking that the file is for this operator. Collective."""
    comm, topology = operator.comm, operator.topology
    fingerprint = compute_fingerprint(operator)
    with shared_errors(comm):
        path = as_path("path", path)
        if not path.is_file():
            raise FileNotFoundError(
                f"path must name a saved space, got {str(path)!r}: no such file"
            )
        with _reading(path), h5py.File(path, "r") as file:
            _check_format(path, file)
            header = {name: _plain(value) for name, value in file.attrs.items()}
            saved = {name: file["fingerprint"][name][()] for name in fingerprint}
            check_fingerprint(path, operator, header, saved, fingerprint)

            positions = np.full(topology.num_cells, -1)
            positions[topology.own] = np.arange(len(topology.own))
            positions = positions[file["entries/cell"][()]]
            rows = np.flatnonzero(positions >= 0)
            entries = {name: _read_rows(file["entries"][name], rows) for name in file["entries"]}
            order = np.lexsort((entries["function"], positions[rows]))
            entries = {name: values[order] for name, values in entries.items()}
            used, pieces = np.unique(entries["piece"], return_inverse=True)
            basis = Basis(
                size=topology.num_cells,
                starts=np.searchsorted(positions[rows][order], np.arange(len(topology.own) + 1)),
                functions=entries["function"],
                pieces=pieces,
                sources=entries["source"],
                values=_read_rows(file["pieces/values"], used),
                fluxes=_read_rows(file["pieces/fluxes"], used),
            )
            bounds = np.linspace(0, len(file["matrix/value"]), comm.size + 1).astype(int)
            row, column, value = (
                file[f"matrix/{name}"][bounds[comm.rank] : bounds[comm.rank + 1]]
                for name in ("row", "column", "value")
            )
            matrix = sparse.csr_array((value, (row, column)), shape=(basis.size, basis.size))
            choices = {name: header[name] for name in SAVED_SETTINGS}
        settings = Settings(**choices, petsc_options=None, coarse_options=coarse_options)
    projection = Projection(entries["load"], entries["mean"], matrix)
    return Contents(settings, header["sigma"], basis, projection)


def _own_tables(operator: Operator, contents: Contents) -> dict[str, np.ndarray]:
    basis, projection = contents.basis, contents.projection
    # Saving the sum spares it a new rounding on each number of ranks.
    own_rows, summed = add_over_ranks(operator.comm, projection.matrix)
    matrix = summed.tocoo()
    return {
        "entries/cell": operator.topology.own.repeat(np.diff(basis.starts)).astype(np.int64),
        "entries/function": basis.functions.astype(np.int64),
        "entries/piece": basis.pieces.astype(np.int64),
        "entries/source": basis.sources,
        "entries/load": projection.loads,
        "entries/mean": projection.means,
        "pieces/values": basis.values,
        "pieces/fluxes": basis.fluxes,
        "matrix/row": own_rows.start + matrix.row.astype(np.int64),
        "matrix/column": matrix.col.astype(np.int64),
        "matrix/value": matrix.data,
    }


def _write_header(
    draft: Path, operator: Operator, contents: Contents, fingerprint: dict[str, np.ndarray]
) -> None:
    settings = contents.settings
    header = {
        "format": FORMAT,
        "version": VERSION,
        "cell_type": operator.template.cell_name,
        "refinements": operator.meshes.refinements,
        "layers": settings.layers,
        "selection": settings.selection,
        "backend": settings.backend,
        "p": float(settings.p),
        "p_w": float(settings.p_w),
        "sigma": contents.sigma,
    }
    # From this version on, HDF5 checksums its own structures, and strings of fixed length in them.
    with h5py.File(draft, "w-", libver="v110") as file:
        for name, value in header.items():
            file.attrs[name] = np.bytes_(value) if isinstance(value, str) else value
        for name, rows in fingerprint.items():
            _create_table(file, f"fingerprint/{name}", rows, len(rows))[...] = rows


def _create_table(file: h5py.File, name: str, like: np.ndarray, length: int) -> h5py.Dataset:
    row_shape = like.shape[1:]
    step = int(np.clip(CHUNK_BYTES // (like.itemsize * np.prod(row_shape, dtype=int)), 1, length))
    return file.create_dataset(
        name, (length, *row_shape), like.dtype, chunks=(step, *row_shape), fletcher32=True
    )


def _read_rows(table: h5py.Dataset, rows: Ints) -> np.ndarray:
    """Read rows, given in rising order, a chunk at a time."""
    result = np.empty((len(rows), *table.shape[1:]), table.dtype)
    step = table.chunks[0]
    for start in step * np.unique(rows // step):
        first, last = np.searchsorted(rows, [start, start + step])
        np.take(
            table[start : start + step], rows[first:last] - start, 0, result[first:last], "clip"
        )
    return result


def _check_format(path: Path, file: h5py.File) -> None:
    if _plain(file.attrs.get("format")) != FORMAT:
        raise ValueError(f"path {str(path)!r} is damaged, or an HDF5 file with no saved space")
    if (version := file.attrs["version"]) > VERSION:
        raise ValueError(
            f"path {str(path)!r} has format version {version}, which is newer than version "
            f"{VERSION} of this slod_fenicsx; upgrade slod_fenicsx"
        )


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode() if isinstance(value, bytes) else value


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except (OSError, KeyError, IndexError, RuntimeError, AttributeError) as error:
        raise ValueError(f"path {str(path)!r} is damaged, or is no saved space: {error}") from error


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        kind = type(error) if isinstance(error, OSError) else OSError
        raise kind(f"could not save the space to path {str(path)!r}: {error}") from error
