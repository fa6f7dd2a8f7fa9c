"""Saved spaces. docs/output.md describes the format."""

from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from .._basis.functions import Basis
from .._basis.settings import Settings
from .._equation.operator import Operator
from .._meshes.polynomials import count_polynomials
from .._support.checks import as_path
from .._support.parallel import shared_errors
from .fingerprint import check_fingerprint, compute_fingerprint
from .hdf5 import open_tables, read_header, read_rows, write_tables

FORMAT, VERSION = "slod_fenicsx.space", 2

SAVED_SETTINGS = {"layers": int, "degree": int, "selection": str, "backend": str}
SAVED_SETTINGS |= {"p": float, "p_w": float}


class Contents(NamedTuple):
    """What a file keeps of a space; the rest is quick to compute from it."""

    settings: Settings
    sigma: float
    basis: Basis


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
    write_tables(operator.comm, path, header, common, _own_tables(operator, contents.basis))


def read_space(path: Any, operator: Operator, coarse_options: Any) -> Contents:
    """Read this rank's part, after checking that the file is for this operator. Collective."""
    fingerprint = compute_fingerprint(operator)
    with shared_errors(operator.comm):
        path = as_path("path", path)
        with open_tables(path) as file:
            header = read_header(file)
            _check_format(path, header)
            if header["version"] == 1:
                header["degree"] = 0
            saved = {name: file["fingerprint"][name][()] for name in file["fingerprint"]}
            check_fingerprint(path, operator, header, saved, fingerprint)
            basis = _read_basis(file, header, operator)
            choices, sigma = {name: header[name] for name in SAVED_SETTINGS}, header["sigma"]
        settings = Settings(**choices, petsc_options=None, coarse_options=coarse_options)
    return Contents(settings, sigma, basis)


def _read_basis(file: h5py.File, header: dict[str, Any], operator: Operator) -> Basis:
    topology, template = operator.topology, operator.template
    positions = np.full(topology.num_cells, -1)
    positions[topology.own] = np.arange(len(topology.own))
    positions = positions[file["entries/cell"][()]]
    rows = np.flatnonzero(positions >= 0)
    functions, pieces = (read_rows(file["entries"][name], rows) for name in ("function", "piece"))
    used, first, pieces = np.unique(pieces, return_index=True, return_inverse=True)
    if header["version"] == 1:
        # It kept the values inside the cells too, which follow from the rest.
        values = read_rows(file["pieces/values"], used)[:, : template.num_skeleton]
        traces = np.column_stack([values, read_rows(file["entries/source"], rows)[first]])
    else:
        traces = read_rows(file["pieces/traces"], used)
    order = np.lexsort((functions, positions[rows]))
    return Basis(
        size=topology.num_cells * count_polynomials(template.dim, header["degree"]),
        starts=np.searchsorted(positions[rows][order], np.arange(len(topology.own) + 1)),
        functions=functions[order],
        pieces=pieces[order],
        traces=traces,
        fluxes=read_rows(file["pieces/fluxes"], used),
    )


def _own_tables(operator: Operator, basis: Basis) -> dict[str, np.ndarray]:
    first_piece = operator.comm.exscan(len(basis.traces)) or 0
    return {
        "entries/cell": operator.topology.own.repeat(np.diff(basis.starts)).astype(np.int64),
        "entries/function": basis.functions.astype(np.int64),
        "entries/piece": basis.pieces.astype(np.int64) + first_piece,
        "pieces/traces": basis.traces,
        "pieces/fluxes": basis.fluxes,
    }


def _check_format(path: Path, header: dict[str, Any]) -> None:
    if header.get("format") != FORMAT:
        raise ValueError(f"path {str(path)!r} is damaged, or an HDF5 file with no saved space")
    if (version := header["version"]) > VERSION:
        raise ValueError(
            f"path {str(path)!r} has format version {version}, which is newer than version "
            f"{VERSION} of this slod_fenicsx; upgrade slod_fenicsx"
        )
