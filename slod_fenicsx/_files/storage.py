"""Saved spaces. docs/output.md describes the format."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._basis.functions import Basis
from .._basis.settings import Settings
from .._coarse.solver import add_over_ranks
from .._coarse.system import Projection
from .._equation.operator import Operator
from .._support.checks import as_path
from .._support.parallel import shared_errors
from .fingerprint import check_fingerprint, compute_fingerprint
from .hdf5 import open_tables, read_header, read_rows, write_tables

FORMAT, VERSION = "slod_fenicsx.space", 1

SAVED_SETTINGS = {"layers": int, "selection": str, "backend": str, "p": float, "p_w": float}


class Contents(NamedTuple):
    """What a file keeps of a space; the rest is quick to compute from it."""

    settings: Settings
    sigma: float
    basis: Basis
    projection: Projection


def write_space(path: Any, operator: Operator, contents: Contents) -> None:
    """Write a space; a failure leaves an old file whole. Collective."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "cell_type": operator.template.cell_name,
        "refinements": operator.meshes.refinements,
        "sigma": contents.sigma,
    }
    header |= {
        name: kind(getattr(contents.settings, name)) for name, kind in SAVED_SETTINGS.items()
    }
    common = {f"fingerprint/{name}": rows for name, rows in compute_fingerprint(operator).items()}
    write_tables(operator.comm, path, header, common, _own_tables(operator, contents))


def read_space(path: Any, operator: Operator, coarse_options: Any) -> Contents:
    """Read this rank's part, after checking that the file is for this operator. Collective."""
    comm, topology = operator.comm, operator.topology
    fingerprint = compute_fingerprint(operator)
    with shared_errors(comm):
        path = as_path("path", path)
        with open_tables(path) as file:
            header = read_header(file)
            _check_format(path, header)
            saved = {name: file["fingerprint"][name][()] for name in file["fingerprint"]}
            check_fingerprint(path, operator, header, saved, fingerprint)

            positions = np.full(topology.num_cells, -1)
            positions[topology.own] = np.arange(len(topology.own))
            positions = positions[file["entries/cell"][()]]
            rows = np.flatnonzero(positions >= 0)
            entries = {name: read_rows(file["entries"][name], rows) for name in file["entries"]}
            order = np.lexsort((entries["function"], positions[rows]))
            entries = {name: values[order] for name, values in entries.items()}
            used, pieces = np.unique(entries["piece"], return_inverse=True)
            basis = Basis(
                size=topology.num_cells,
                starts=np.searchsorted(positions[rows][order], np.arange(len(topology.own) + 1)),
                functions=entries["function"],
                pieces=pieces,
                sources=entries["source"],
                values=read_rows(file["pieces/values"], used),
                fluxes=read_rows(file["pieces/fluxes"], used),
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
        "entries/piece": basis.pieces.astype(np.int64)
        + (operator.comm.exscan(len(basis.values)) or 0),
        "entries/source": basis.sources,
        "entries/load": projection.loads,
        "entries/mean": projection.means,
        "pieces/values": basis.values,
        "pieces/fluxes": basis.fluxes,
        "matrix/row": own_rows.start + matrix.row.astype(np.int64),
        "matrix/column": matrix.col.astype(np.int64),
        "matrix/value": matrix.data,
    }


def _check_format(path: Path, header: dict[str, Any]) -> None:
    if header.get("format") != FORMAT:
        raise ValueError(f"path {str(path)!r} is damaged, or an HDF5 file with no saved space")
    if (version := header["version"]) > VERSION:
        raise ValueError(
            f"path {str(path)!r} has format version {version}, which is newer than version "
            f"{VERSION} of this slod_fenicsx; upgrade slod_fenicsx"
        )
