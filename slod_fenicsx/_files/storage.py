"""Saved spaces. docs/output.md describes the format."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import h5py
import numpy as np

from .._basis.functions import Basis
from .._basis.settings import Settings
from .._coarse.system import Integrals
from .._equation.convection import SampledEquation
from .._equation.equation import Equation
from .._equation.operator import Operator
from .._forms.operator import FormOperator
from .._support.checks import as_path
from .._support.parallel import shared_errors
from .._support.quadrature import Quadrature
from .._support.typing import Floats
from . import form_fingerprint
from .fingerprint import check_fingerprint, compute_fingerprint
from .hdf5 import Tables, check_format, open_tables, read_cells, read_group, read_header, read_rows

FORMAT, VERSION = "slod_fenicsx.space", 5

# By version, the attributes that its files lack, and what they were then.
ADDED_SINCE = {1: {"degree": 0, "element_degree": 1}, 2: {"element_degree": 1}}

SAVED_SETTINGS = {"layers": int, "degree": int, "selection": str, "backend": str}
SAVED_SETTINGS |= {"p": float, "p_w": float}


class Sketches(NamedTuple):
    """What the error estimate and the lifts need; `Model` and `Adjoints` describe the members."""

    sizes: Floats
    errors: Floats
    probes: Floats
    of_sources: Floats
    flaw: str
    lift_levels: Floats


class Contents(NamedTuple):
    """What a file keeps of a space. The last three follow from the rest, but only with fine work.

    Attributes:
        trained: The loads of the own cells' trained sources, shape (cells, nodes, modes); or None.
        family: The arrays that describe a space's parameters, by name; or None.
        integrals: Those of the `CoarseSystem`, from version 4 on.
        balances: Likewise.
        sketches: From version 5 on.
    """

    settings: Settings
    sigma: float
    basis: Basis
    trained: Floats | None = None
    family: Tables | None = None
    integrals: Integrals | None = None
    balances: int | None = None
    sketches: Sketches | None = None


def describe_problem(operator: Operator) -> tuple[dict[str, Any], Tables]:
    """Return the attributes and the tables by which a file knows its problem. Collective."""
    tables = _prefixed("fingerprint", compute_fingerprint(operator))
    if isinstance(operator, FormOperator):
        return form_fingerprint.describe(operator), tables
    template, rule = operator.meshes.template, operator.rule
    header = {
        "cell_type": template.cell_name,
        "refinements": template.divisions.bit_length() - 1,
        "element_degree": template.degree,
    }
    return header, tables | {"rule/points": rule.points, "rule/weights": rule.weights}


def as_recorded(path: Any, equation: Equation, kind: str) -> Equation:
    """Return a problem as it was integrated for a file; itself, if that is so still. Collective."""
    if not isinstance(equation, SampledEquation):
        return equation
    ours = equation.rule
    with shared_errors(equation.meshes.comm), open_tables(as_path("path", path), kind) as file:
        rule = read_group(file["rule"]) if (has_rule := "rule" in file) else _former_rule(ours)
        # With another cell type, the fingerprint says so.
        is_ours = read_header(file).get("cell_type") == ours.cell_type.name
    recorded = Quadrature(*ours[:2], rule["points"], rule["weights"]) if is_ours else ours
    return equation.with_rule(recorded, reads_vertices=not has_rule)


def _former_rule(ours: Quadrature) -> Tables:
    """Return Basix 0.11's default rule of the same degree, which is that of a file with none."""
    table = np.loadtxt(Path(__file__).with_name("former_rules.txt"))
    rows = table[table[:, 0] == ours.degree]
    if ours.cell_type == basix.CellType.tetrahedron and len(rows):
        return {"points": rows[:, 1:4].copy(), "weights": rows[:, 4].copy()}
    return {"points": ours.points, "weights": ours.weights}


def _prefixed(group: str, tables: Tables) -> Tables:
    return {f"{group}/{name}": rows for name, rows in tables.items()}


def describe_space(
    operator: Operator, contents: Contents, witnesses: Iterable[Operator]
) -> tuple[dict[str, Any], Tables, Tables]:
    """Return a space's attributes, common tables and own rows, for `write_tables`. Collective."""
    header, common = describe_problem(operator)
    for number, each in enumerate(witnesses):
        common |= _prefixed(f"witnesses/{number}", compute_fingerprint(each))
    header["trained_dt"] = contents.settings.dt or 0.0
    header |= {"format": FORMAT, "version": VERSION, "sigma": contents.sigma}
    header |= {
        name: kind(getattr(contents.settings, name)) for name, kind in SAVED_SETTINGS.items()
    }
    tables = _own_tables(operator, contents.basis)
    if contents.trained is not None:
        tables |= {"trained/cells": operator.cells.own, "trained/loads": contents.trained}
    integrals, sketches = contents.integrals, contents.sketches
    assert integrals is not None
    assert sketches is not None
    header |= {"balances": contents.balances, "flaw": sketches.flaw or "none"}
    tables |= _prefixed("entries", integrals._asdict())
    common |= _prefixed(
        "sketch", {name: getattr(sketches, name) for name in ("sizes", "errors", "lift_levels")}
    )
    by_cell = {
        "cells": operator.cells.own,
        "probes": sketches.probes,
        "of_sources": sketches.of_sources,
    }
    tables |= _prefixed("sketch", by_cell)
    return header, common | _prefixed("family", contents.family or {}), tables


def read_family(path: Any, comm: MPI.Comm, kind: str) -> Tables | None:
    """Return `Contents.family` alone, which says at which parameters to check the problem."""
    with shared_errors(comm), open_tables(as_path("path", path), kind) as file:
        family = read_group(file["family"]) if "family" in file else None
    return family


def read_space(
    path: Any,
    operator: Operator,
    witnesses: Iterable[Operator],
    coarse_options: Any,
    *,
    embedded: bool = False,
) -> Contents:
    """Read this rank's part, after checking that the file is for this operator. Collective.

    The space may be ``embedded`` in a checkpoint, whose own format has been checked.
    """
    fingerprint, kind = compute_fingerprint(operator), "checkpoint" if embedded else "saved space"
    others = [compute_fingerprint(each) for each in witnesses]
    with shared_errors(operator.comm):
        path = as_path("path", path)
        with open_tables(path, kind) as file:
            header = read_header(file)
            if embedded:
                header |= {"format": FORMAT, "version": header["space_version"]}
            check_format(path, header, FORMAT, VERSION, kind)
            header = ADDED_SINCE.get(header["version"], {}) | header
            check_fingerprint(path, operator, header, read_group(file["fingerprint"]), fingerprint)
            for number, each in enumerate(others if "witnesses" in file else ()):
                check_fingerprint(
                    path, operator, header, read_group(file[f"witnesses/{number}"]), each
                )
            trained = (
                read_cells(file, "trained/loads", operator.cells.own) if "trained" in file else None
            )
            basis, integrals = _read_basis(file, header, operator)
            sketches = _read_sketches(file, header, operator) if header["version"] > 4 else None
            choices, sigma = {name: header[name] for name in SAVED_SETTINGS}, header["sigma"]
        dt = header.get("trained_dt") or None
        settings = Settings(**choices, petsc_options=None, coarse_options=coarse_options, dt=dt)
    return Contents(
        settings, sigma, basis, trained, None, integrals, header.get("balances"), sketches
    )


def _read_sketches(file: h5py.File, header: dict[str, Any], operator: Operator) -> Sketches:
    whole = {name: file["sketch"][name][()] for name in ("sizes", "errors", "lift_levels")}
    own = {
        name: read_cells(file, f"sketch/{name}", operator.cells.own)
        for name in ("probes", "of_sources")
    }
    return Sketches(**whole, **own, flaw=header["flaw"].removeprefix("none"))


def _read_basis(
    file: h5py.File, header: dict[str, Any], operator: Operator
) -> tuple[Basis, Integrals | None]:
    coarse = operator.cells
    positions = np.full(coarse.num_cells, -1)
    positions[coarse.own] = np.arange(len(coarse.own))
    positions = positions[file["entries/cell"][()]]
    rows = np.flatnonzero(positions >= 0)
    functions, pieces = (read_rows(file["entries"][name], rows) for name in ("function", "piece"))
    used, first, pieces = np.unique(pieces, return_index=True, return_inverse=True)
    if header["version"] == 1:
        # It kept the values inside the cells too, which follow from the rest.
        values = read_rows(file["pieces/values"], used)[:, : coarse.width]
        traces = np.column_stack([values, read_rows(file["entries/source"], rows)[first]])
    else:
        traces = read_rows(file["pieces/traces"], used)
    order = np.lexsort((functions, positions[rows]))
    basis = Basis(
        size=coarse.num_cells * (traces.shape[1] - coarse.width),
        starts=np.searchsorted(positions[rows][order], np.arange(len(coarse.own) + 1)),
        functions=functions[order],
        pieces=pieces[order],
        traces=traces,
        fluxes=read_rows(file["pieces/fluxes"], used),
    )
    if header["version"] < 4:
        return basis, None
    integrals = Integrals(
        *(read_rows(file["entries"][name], rows)[order] for name in Integrals._fields)
    )
    return basis, integrals


def _own_tables(operator: Operator, basis: Basis) -> dict[str, np.ndarray]:
    first_piece = operator.comm.exscan(len(basis.traces)) or 0
    return {
        "entries/cell": operator.cells.own.repeat(np.diff(basis.starts)).astype(np.int64),
        "entries/function": basis.functions.astype(np.int64),
        "entries/piece": basis.pieces.astype(np.int64) + first_piece,
        "pieces/traces": basis.traces,
        "pieces/fluxes": basis.fluxes,
    }
