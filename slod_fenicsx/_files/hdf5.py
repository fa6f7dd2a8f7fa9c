"""HDF5 files of checksummed tables, which are whole or absent."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from .._support.checks import as_path
from .._support.parallel import shared_errors
from .._support.typing import Ints

Tables = dict[str, np.ndarray]

# Bytes in a chunk of a dataset. Each chunk has a checksum, and a rank reads only those it needs.
CHUNK_BYTES = 2**20


def write_tables(
    comm: MPI.Comm, path: Any, header: dict[str, Any], common: Tables, tables: Tables
) -> None:
    """Write beside the target, rank by rank, and rename when the file is whole. Collective.

    Args:
        comm: The ranks that write.
        path: The user's argument.
        header: The file's attributes.
        common: Tables that every rank holds whole.
        tables: This rank's rows of the others, which follow those of the lower ranks.
    """
    with shared_errors(comm):
        path = as_path("path", path)
    path = comm.bcast(path.resolve())
    draft = path.with_name(f".{path.name}.{comm.bcast(uuid.uuid4().hex[:8])}.tmp")
    lengths = comm.allgather({name: len(rows) for name, rows in tables.items()})
    offsets = {name: sum(each[name] for each in lengths[: comm.rank]) for name in tables}
    try:
        with shared_errors(comm), _writing(path):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                _write_header(draft, header, common)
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


@contextmanager
def open_tables(path: Path) -> Iterator[h5py.File]:
    """Open a file to read, and turn the signs of damage in the block into a ValueError."""
    if not path.is_file():
        raise FileNotFoundError(f"path must name a saved space, got {str(path)!r}: no such file")
    with _reading(path), h5py.File(path, "r") as file:
        yield file


def read_header(file: h5py.File) -> dict[str, Any]:
    """Return the file's attributes as plain Python values."""
    return {name: _plain(value) for name, value in file.attrs.items()}


def read_rows(table: h5py.Dataset, rows: Ints) -> np.ndarray:
    """Read rows, given in rising order, a chunk at a time."""
    result = np.empty((len(rows), *table.shape[1:]), table.dtype)
    step = table.chunks[0]
    for start in step * np.unique(rows // step):
        first, last = np.searchsorted(rows, [start, start + step])
        np.take(
            table[start : start + step], rows[first:last] - start, 0, result[first:last], "clip"
        )
    return result


def _write_header(draft: Path, header: dict[str, Any], common: Tables) -> None:
    # From this version on, HDF5 checksums its own structures, and strings of fixed length in them.
    with h5py.File(draft, "w-", libver="v110") as file:
        for name, value in header.items():
            file.attrs[name] = np.bytes_(value) if isinstance(value, str) else value
        for name, rows in common.items():
            _create_table(file, name, rows, len(rows))[...] = rows


def _create_table(file: h5py.File, name: str, like: np.ndarray, length: int) -> h5py.Dataset:
    row_shape = like.shape[1:]
    step = int(np.clip(CHUNK_BYTES // (like.itemsize * np.prod(row_shape, dtype=int)), 1, length))
    return file.create_dataset(
        name, (length, *row_shape), like.dtype, chunks=(step, *row_shape), fletcher32=True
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
