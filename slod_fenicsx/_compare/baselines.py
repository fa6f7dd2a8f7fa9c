"""The methods that SLOD is compared with. Each returns a function on the fine mesh."""

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .._coarse.solver import CoarseSolver
from .._equation.convection import SampledEquation
from .._equation.forms import Terms, bilinear_form, supg_parameter
from .._equation.sampled_operator import scatter_robin
from .._problem import ConvectionDiffusion, unwrap
from .._sources.sources import Source
from .._support.checks import check_number
from .._support.exceptions import SLODError
from .._support.parallel import check_same, shared_errors, single_threaded, total
from .._support.refinement import SolverError
from .._support.typing import Value


@single_threaded()
def solve_fem(problem: ConvectionDiffusion, f: Value) -> fem.Function:
    """Solve with plain degree-1 elements on the coarse mesh. Collective."""
    equation = _unwrap_nested(problem)
    terms = equation.current_operator().coefficients.fine_terms
    return _solve_coarse(equation, f, terms._replace(tau=None, degree=1), "fem")


@single_threaded()
def solve_supg(problem: ConvectionDiffusion, f: Value, delta: float | None = None) -> fem.Function:
    """Solve with SUPG on the coarse mesh. Collective.

    Args:
        problem: The equation.
        f: The source.
        delta: The stabilization parameter; the paper takes H². By default it is
            H/(2|b|) · max(0, 1 − 1/Pe), with Pe = |b|H/(2ε).
    """
    equation = _unwrap_nested(problem)
    meshes = equation.meshes
    with shared_errors(meshes.comm):
        if delta is not None:
            check_number("delta", delta, 0)
    check_same(meshes.comm, delta=delta)
    terms = equation.current_operator().coefficients.fine_terms._replace(degree=1)
    if delta is None:
        tau = supg_parameter(terms, fem.Constant(meshes.fine, float(meshes.template.divisions)))
    else:
        tau = fem.Constant(meshes.fine, float(delta))
    return _solve_coarse(equation, f, terms._replace(tau=tau), "supg")


def solve_ideal(problem: ConvectionDiffusion, f: Value) -> fem.Function:
    """Solve on the fine mesh with the source's coarse cell means: SLOD's limit. Collective."""
    operator = _unwrap_nested(problem).current_operator()
    meshes, topology = operator.meshes, operator.topology
    load = Source("f", f, meshes).assemble(operator)
    means = load.sum(axis=1) / topology.volumes[topology.own]
    u = problem.solve_fine(meshes.cellwise_function(means, "f"))
    u.name = "ideal"
    return u


def _unwrap_nested(problem: ConvectionDiffusion) -> SampledEquation:
    if not isinstance(equation := unwrap(problem), SampledEquation):
        raise ValueError(
            "problem must be a ConvectionDiffusion on create_mesh_pair, as this baseline needs a "
            "coarse mesh and a velocity; compare with problem.solve_fine(f) instead"
        )
    return equation


def _solve_coarse(equation: SampledEquation, f: Value, terms: Terms, name: str) -> fem.Function:
    """Restrict the fine forms to the coarse hat functions, so rough data are integrated well."""
    meshes, operator = equation.meshes, equation.current_operator()
    operator.check_steady()
    topology, template, comm = meshes.topology, meshes.template, meshes.comm
    vertices, count = topology.vertices[topology.own], int(topology.vertices.max()) + 1
    width, corners = template.num_skeleton, slice(template.num_vertices)

    cells, nodes = np.divmod(meshes.blocks.entry_of_dof, template.num_nodes)
    starts = template.num_vertices * np.arange(len(cells) + 1)
    hats = sparse.csr_array(
        (template.hats[nodes].ravel(), vertices[cells].ravel(), starts), shape=(len(cells), count)
    )
    u, v = ufl.TrialFunction(meshes.blocks.space), ufl.TestFunction(meshes.blocks.space)
    assembled = fem.assemble_matrix(meshes.bind(bilinear_form(terms, u, v)))
    # This rank's share. The last columns are for other ranks' shares, and stay empty.
    fine_matrix = assembled.to_scipy(ghosted=True)[:, : len(cells)]
    robin = scatter_robin(operator.own_robin, meshes.blocks.dofs[:, :width], len(cells))
    matrix = sparse.csr_array(hats.T @ ((robin + fine_matrix) @ hats))

    data = equation.boundary.evaluate()
    load = Source("f", f, meshes).assemble(operator, lambda fields: operator.load_of(fields, terms))
    load[:, :width] += data.loads
    solution, is_free = np.zeros(count), np.ones(count, bool)
    solution[topology.vertices] = operator.cells.gather(data.values[:, corners])
    is_free[topology.vertices] = ~operator.cells.gather(operator.own_fixed[:, corners])
    shares = (
        np.bincount(vertices.ravel(), (load @ template.hats).ravel(), count) - matrix @ solution
    )
    points = np.zeros((count, template.dim))
    points[topology.vertices] = topology.corners
    if is_free.any():
        try:
            solver = CoarseSolver(comm, matrix[is_free][:, is_free], None, points[is_free])
            solution[is_free] = solver.solve(total(comm, shares)[is_free, None])[:, 0]
        except SolverError as error:
            raise SLODError(f"the coarse {name.upper()} system is singular: {error}") from None
    return meshes.blocks.join(solution[vertices] @ template.hats.T, name)
