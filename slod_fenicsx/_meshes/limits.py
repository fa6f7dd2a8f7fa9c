"""Refusing meshes that cannot fit."""

import numbers
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from .._support.checks import describe
from .._support.memory import check_memory
from .._support.parallel import check_same, shared_errors
from .meshes import Meshes

# By dimension. Beyond these, FFCx's dense element kernels take longer than all else.
HIGHEST_ELEMENT_DEGREE = {1: 6, 2: 6, 3: 4}

# DOLFINx's peak memory while it builds a mesh, measured for each vertex of each cell.
BYTES_PER_CELL_VERTEX = 100

# DOLFINx indexes a rank's connectivity with 32-bit integers.
MAX_LOCAL_INDEX = np.iinfo(np.int32).max

# Counts stop at this power of two, far beyond any machine, so that they remain floats.
MOST_DOUBLINGS = np.finfo(float).maxexp // 2


def check_size(coarse: mesh.Mesh, refinements: int) -> None:
    """Refuse a refinement that cannot fit in the memory of the machines. Collective."""
    dim = coarse.topology.dim
    cells = coarse.topology.index_map(dim).size_local << min(dim * int(refinements), MOST_DOUBLINGS)
    vertices = coarse.ufl_cell().num_vertices
    check_fine_cells(coarse.comm, f"refinements={refinements}", cells, vertices)


def check_fine_cells(comm: MPI.Comm, argument: str, own_cells: int, vertices: int) -> None:
    """Refuse the ``argument`` that asks for too many cells, each of ``vertices``. Collective."""
    cells = float(min(own_cells, 2**MOST_DOUBLINGS))
    summary = f"{argument} gives {comm.allreduce(cells):.3g} fine cells"
    check_memory(comm, BYTES_PER_CELL_VERTEX * vertices * cells, summary, "refine less")
    if comm.allreduce(cells * vertices, MPI.MAX) > MAX_LOCAL_INDEX:
        raise ValueError(f"{summary}, more than DOLFINx can index on so few ranks")


def check_element_degree(meshes: Meshes, degree: Any) -> None:
    """Refuse a bad ``element_degree``, or one whose dofs cannot fit. Collective."""
    template, highest = meshes.template, HIGHEST_ELEMENT_DEGREE[meshes.template.dim]
    with shared_errors(meshes.comm):
        message = (
            f"element_degree must be an integer from 1 to {highest} in {template.dim}D, "
            f"got {describe(degree)}"
        )
        if isinstance(degree, bool) or not isinstance(degree, numbers.Integral):
            raise TypeError(message)
        if not 1 <= int(degree) <= highest:
            raise ValueError(message)
    check_same(meshes.comm, element_degree=int(degree))
    if degree != 1:
        cells = meshes.children.size
        dofs = template.element("P", int(degree)).dim
        check_fine_cells(
            meshes.comm,
            f"element_degree={degree} has {dofs} dofs a cell, and the mesh",
            cells,
            dofs,
        )
