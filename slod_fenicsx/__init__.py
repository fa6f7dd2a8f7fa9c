"""Super-localized orthogonal decomposition (SLOD) for convection-dominated diffusion."""

try:
    from mpi4py import MPI as _MPI  # noqa: F401  MPI must be loaded before DOLFINx and PETSc.

    import dolfinx as _dolfinx  # noqa: F401
except ModuleNotFoundError as _error:
    raise ModuleNotFoundError(
        f"slod_fenicsx needs DOLFINx 0.11, but {_error.name} is not installed. Install "
        "fenics-dolfinx from conda-forge or Spack, use the image dolfinx/dolfinx:v0.11.0, or, on "
        'Linux x86-64, run pip install ".[wheels]" in a clone of slod_fenicsx',
        name=_error.name,
    ) from _error

from . import plot
from ._clusters.pair import cluster_mesh
from ._compare.baselines import solve_fem, solve_ideal, solve_supg
from ._compare.examples import create_example
from ._compare.norms import Norms, compute_errors, compute_norms
from ._equation.conditions import Dirichlet, Neumann, Robin
from ._files.vtk import write_vtk
from ._meshes.pair import MeshPair, create_mesh_pair
from ._offline import create_space, load_space
from ._online.error_estimate import ErrorEstimate
from ._online.outputs import Outputs
from ._problem import ConvectionDiffusion, VariationalProblem
from ._reduced.model import ReducedModel, load_model
from ._selection.custom_rule import PatchSolution
from ._sources.point_source import PointSource
from ._space import Space
from ._support.exceptions import (
    AccuracyWarning,
    LocalizationWarning,
    LocalSolveError,
    SingularBasisError,
    SLODError,
    StaleSpaceError,
    ToleranceError,
)
from ._time.stepper import Stepper

__version__ = "0.3.0"

__all__ = [
    "AccuracyWarning",
    "ConvectionDiffusion",
    "Dirichlet",
    "ErrorEstimate",
    "LocalSolveError",
    "LocalizationWarning",
    "MeshPair",
    "Neumann",
    "Norms",
    "Outputs",
    "PatchSolution",
    "PointSource",
    "ReducedModel",
    "Robin",
    "SLODError",
    "SingularBasisError",
    "Space",
    "StaleSpaceError",
    "Stepper",
    "ToleranceError",
    "VariationalProblem",
    "cluster_mesh",
    "compute_errors",
    "compute_norms",
    "create_example",
    "create_mesh_pair",
    "create_space",
    "load_model",
    "load_space",
    "plot",
    "solve_fem",
    "solve_ideal",
    "solve_supg",
    "write_vtk",
]
