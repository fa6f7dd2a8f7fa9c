"""What the demos share: their command line, their tables, and printing once under mpirun."""

import argparse
import csv
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
Row = dict[str, Any]


def create_parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser of the options that every demo has."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    sizes = parser.add_mutually_exclusive_group()
    for size, text in ("full", "run at full size"), ("tiny", "run in seconds, as the tests do"):
        sizes.add_argument(f"--{size}", dest="size", action="store_const", const=size, help=text)
    parser.add_argument(
        "--output", type=Path, default=Path("results"), help="the folder for tables and pictures"
    )
    parser.set_defaults(size="small")
    return parser


def say(text: str = "") -> None:
    """Print on the first rank."""
    if comm.rank == 0:
        print(text, flush=True)


def timed(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    """Return a call's result, and its seconds on the slowest rank."""
    start = time.perf_counter()
    result = call(*arguments, **keywords)
    return result, comm.allreduce(time.perf_counter() - start, MPI.MAX)


def own_midpoints(domain: mesh.Mesh) -> np.ndarray:
    """Return the midpoints of this rank's own cells, shape (cells, 3)."""
    count = domain.topology.index_map(domain.topology.dim).size_local
    return domain.geometry.x[domain.geometry.dofmaps[0][:count]].mean(axis=1)


def cellwise(domain: mesh.Mesh, values: np.ndarray) -> fem.Function:
    """Return the function with these values on this rank's own cells."""
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function


def along_x(u: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates and the values of all dofs, by rising x, on every rank."""
    count = u.function_space.dofmap.index_map.size_local
    x = np.concatenate(comm.allgather(u.function_space.tabulate_dof_coordinates()[:count]))
    order = np.lexsort((x[:, 1].round(9), x[:, 0].round(9)))
    return x[order], np.concatenate(comm.allgather(u.x.array[:count]))[order]


def report(path: Path, rows: Sequence[Row]) -> None:
    """Print a table, and write it as CSV."""
    cells = [list(rows[0])]
    cells += [
        [f"{v:.4g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        say("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))
    write_table(path, rows)


def write_table(path: Path, rows: Sequence[Row]) -> None:
    """Write rows as CSV. The old file stays whole until the new one is."""
    failure = None
    if comm.rank == 0:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(".tmp")
            with draft.open("w", newline="", encoding="utf-8") as file:
                writer = csv.DictWriter(file, rows[0], lineterminator="\n")
                writer.writeheader()
                writer.writerows(rows)
            draft.replace(path)
        except OSError as error:
            failure = f"cannot write {path}: {error}; choose another --output"
    if failure := comm.bcast(failure):
        raise SystemExit(failure if comm.rank == 0 else 1)


def read_table(path: Path, columns: dict[str, Callable[[str], Any]]) -> list[Row]:
    """Read CSV with these columns and their types. Stop with the cause if it is anything else."""
    raw = comm.bcast(path.read_bytes() if comm.rank == 0 else None)
    reader = csv.reader(line.decode("utf-8-sig") for line in raw.splitlines())
    try:
        lines = (line for line in ([cell.strip() for cell in line] for line in reader) if any(line))
        if (header := next(lines, [])) != list(columns):
            raise ValueError(f"expected the header {','.join(columns)}, got {','.join(header)!r}")
        return [
            {name: kind(cell) for (name, kind), cell in zip(columns.items(), line, strict=True)}
            for line in lines
        ]
    except (ValueError, csv.Error) as error:
        message = f"{path}, near line {reader.line_num}: {error}. Restore the file, or delete it."
        raise SystemExit(message if comm.rank == 0 else 1) from None


def select(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    """Return the rows that have these values."""
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


class Study:
    """A table that is saved after every step, so that a stopped run resumes."""

    def __init__(self, path: Path, columns: dict[str, Callable[[str], Any]]) -> None:
        self._path, self._columns = path, columns
        self.rows = read_table(path, columns) if comm.bcast(path.exists()) else []

    def step(self, measure: Callable[..., Iterable[Row]], **key: Any) -> list[Row]:
        """Return the rows with this key, from ``measure(**key)`` unless the table has them."""
        if not select(self.rows, **key):
            rows, seconds = timed(lambda: list(measure(**key)))
            self.rows += [{name: {**key, **row}[name] for name in self._columns} for row in rows]
            write_table(self._path, self.rows)
            say(", ".join(f"{name} {value}" for name, value in key.items()) + f": {seconds:.1f} s")
        return select(self.rows, **key)
