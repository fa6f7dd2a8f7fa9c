"""HDF5 files of checksummed tables, which are whole or absent."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from .._support.arrays import BATCH_SIZE
from .._support.checks import as_path
from .._support.parallel import shared_errors
from .._support.typing import Ints
from .drafts import drafting, writing

Tables = dict[str, np.ndarray]

# What reads each of our formats.
LOADERS = {
    "slod_fenicsx.space": "slod.load_space",
    "slod_fenicsx.stepper": "load_stepper",
    "slod_fenicsx.model": "slod.load_model",
}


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
    path = comm.bcast(path)
    lengths = comm.allgather({name: len(rows) for name, rows in tables.items()})
    offsets = {name: sum(each[name] for each in lengths[: comm.rank]) for name in tables}
    with drafting(comm, path) as drafts:
        draft: Any = None
        with writing(comm, path):
            if comm.rank == 0:
                draft = drafts.reserve(path)
                _write_header(draft, header, common)
        draft = comm.bcast(draft)
        for turn in range(comm.size):
            with writing(comm, path):
                if comm.rank == turn:
                    with _open_draft(draft, "r+") as file:
                        for name, rows in tables.items():
                            if name not in file:
                                _create_table(file, name, rows, sum(each[name] for each in lengths))
                            file[name][offsets[name] : offsets[name] + len(rows)] = rows


@contextmanager
def open_tables(path: Path, kind: str) -> Iterator[h5py.File]:
    """Open a ``kind`` of file to read; signs of damage in the block become a ValueError."""
    if not path.is_file():
        raise FileNotFoundError(f"path must name a {kind}, got {str(path)!r}: no such file")
    # Through a Python file HDF5 takes no lock, which many cluster file systems lack. It needs
    # none, as a file is never changed in place.
    with _reading(path, kind), path.open("rb") as stream, h5py.File(stream, "r") as file:
        _open_all(file)
        yield file


def _open_all(group: h5py.Group) -> None:
    """Raise a KeyError for a damaged object, which h5py would otherwise pass over as None."""
    for name in group:
        if isinstance(member := group[name], h5py.Group):
            _open_all(member)


def read_header(file: h5py.File) -> dict[str, Any]:
    """Return the file's attributes as plain Python values."""
    return {name: _plain(value) for name, value in file.attrs.items()}


def read_group(group: h5py.Group) -> Tables:
    """Return the tables that stand directly in a group."""
    return {name: each[()] for name, each in group.items() if isinstance(each, h5py.Dataset)}


def check_format(path: Path, header: dict[str, Any], name: str, newest: int, kind: str) -> None:
    """Refuse a file of another format, or of a newer version of this one."""
    if header.get("format") != name:
        other = f"; its format is {header['format']!r}" if "format" in header else ""
        if loader := LOADERS.get(str(header.get("format"))):
            raise ValueError(f"path {str(path)!r} is a file with no {kind}{other}, for {loader}")
        raise ValueError(f"path {str(path)!r} is damaged, or an HDF5 file with no {kind}{other}")
    if (version := header["version"]) > newest:
        raise ValueError(
            f"path {str(path)!r} has format version {version}, which is newer than version "
            f"{newest} of this slod_fenicsx; upgrade slod_fenicsx"
        )


def read_cells(file: h5py.File, name: str, own: Ints) -> np.ndarray:
    """Read the rows of some cells, in a table that the table "cells" of its group labels."""
    rows = np.argsort(file[name].parent["cells"][()])[own]
    order = np.argsort(rows)
    return read_rows(file[name], rows[order])[np.argsort(order)]


def read_rows(table: h5py.Dataset, rows: Ints) -> np.ndarray:
    """Read rows, given in rising order, a chunk at a time."""
    result = np.empty((len(rows), *table.shape[1:]), table.dtype)
    if result.size == 0:
        return result
    if len(rows) == len(table):
        table.read_direct(result)
        return result
    step = table.chunks[0]
    for start in step * np.unique(rows // step):
        first, last = np.searchsorted(rows, [start, start + step])
        np.take(
            table[start : start + step], rows[first:last] - start, 0, result[first:last], "clip"
        )
    return result


class _GuardedFile(io.FileIO):
    """A file that notes a failed write and hides it, as HDF5 would crash or fail to close."""

    failure: BaseException | None = None

    def write(self, data: Any) -> int:
        """Write all bytes, or note why not."""
        rest = memoryview(data).cast("B")
        size = len(rest)
        with self._noting_failure():
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        """Set the size, or note why not."""
        with self._noting_failure():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyboardInterrupt) as error:
            self.failure = self.failure or error


@contextmanager
def _open_draft(draft: Path, mode: str) -> Iterator[h5py.File]:
    """Open a file to write, and raise after the block unless all of it is on the disk."""
    with _GuardedFile(draft, "x+" if mode == "x" else mode) as stream:
        try:
            # From this version on, HDF5 checksums its own structures, and the strings in them.
            with h5py.File(stream, mode, libver="v110", rdcc_nbytes=0) as file:
                yield file
        finally:
            if stream.failure:
                raise stream.failure
        os.fsync(stream.fileno())


def _write_header(draft: Path, header: dict[str, Any], common: Tables) -> None:
    with _open_draft(draft, "x") as file:
        for name, value in header.items():
            file.attrs[name] = np.bytes_(value.encode()) if isinstance(value, str) else value
        for name, rows in common.items():
            _create_table(file, name, rows, len(rows))[...] = rows


def _create_table(file: h5py.File, name: str, like: np.ndarray, length: int) -> h5py.Dataset:
    row_shape = like.shape[1:]
    if length == 0 or 0 in row_shape:
        return file.create_dataset(name, (length, *row_shape), like.dtype)
    # Each chunk has a checksum, and a rank reads only those that it needs.
    step = int(np.clip(BATCH_SIZE // np.prod(row_shape, dtype=int), 1, length))
    return file.create_dataset(
        name, (length, *row_shape), like.dtype, chunks=(step, *row_shape), fletcher32=True
    )


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode() if isinstance(value, bytes) else value


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except (OSError, KeyError, IndexError, RuntimeError, AttributeError, TypeError) as error:
        raise ValueError(f"path {str(path)!r} is damaged, or is no {kind}: {error}") from error
