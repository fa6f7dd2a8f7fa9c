"""What the demos of reduced models share: a rough aquifer, its fine runs, and their curves."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import slod_fenicsx as slod

from _aquifer import create_flows


def create_aquifer(size: str) -> tuple[slod.MeshPair, Any]:
    """Return the meshes of the unit square, and a flow from left to right."""
    n, refinements = {"full": (16, 5), "small": (8, 4), "tiny": (4, 3)}[size]
    coarse = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
    meshes = slod.create_mesh_pair(coarse, refinements)
    return meshes, create_flows(meshes.fine, n << refinements - 1)[0]


def run_finely(stepper: slod.Stepper, sources: Iterable[Any], **outputs: Any) -> np.ndarray:
    """Return the outputs after a step with each source."""
    read: Callable[[], np.ndarray] = stepper.prepare_outputs(**outputs)
    return np.array([stepper.step(f) or read() for f in sources])


def draw(path: Path, times: np.ndarray, panels: dict[str, dict[str, np.ndarray]]) -> None:
    """Draw curves against time: in each panel the first thick and pale, and the others thin."""
    if MPI.COMM_WORLD.rank == 0:
        figure = Figure((5 * len(panels), 3.5), 130, layout="constrained")
        for axes, (title, curves) in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
        ):
            for number, (label, values) in enumerate(curves.items()):
                style = {"color": f"C{number}", "linewidth": 1.5 if number else 4}
                axes.plot(times, values, **style, alpha=1 if number else 0.4)[0].set_label(label)
            axes.set(title=title, xlabel="time")
            axes.legend()
        figure.savefig(path)
