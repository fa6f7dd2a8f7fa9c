"""The methods that SLOD is compared with. Each returns a function on the fine mesh."""

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .._coarse.system import CoarseSolver
from .._equation.forms import Terms, bilinear_form, supg_parameter
from .._equation.operator import scatter_robin
from .._problem import ConvectionDiffusion
from .._support.checks import check_number, check_type
from .._support.exceptions import SLODError
from .._support.linear import SolverError
from .._support.parallel import check_same, shared_errors, single_threaded, total
from .._support.typing import Value
from .._values.user_value import Field


@single_threaded()
def solve_fem(problem: ConvectionDiffusion, f: Value) -> fem.Function:
    """Solve with plain degree-1 elements on the coarse mesh. Collective."""
    check_type("problem", problem, ConvectionDiffusion)
    terms = problem._current_operator().coefficients.fine_terms
    return _solve_coarse(problem, f, terms._replace(tau=None), "fem")


@single_threaded()
def solve_supg(problem: ConvectionDiffusion, f: Value, delta: float | None = None) -> fem.Function:
    """Solve with SUPG on the coarse mesh. Collective.

    Args:
        problem: The equation.
        f: The source.
        delta: The stabilization parameter; the paper takes H². By default it is
            H/(2|b|) · max(0, 1 − 1/Pe), with Pe = |b|H/(2ε).
    """
    check_type("problem", problem, ConvectionDiffusion)
    meshes = problem.meshes
    with shared_errors(meshes._comm):
        if delta is not None:
            check_number("delta", delta, 0)
    check_same(meshes._comm, delta=delta)
    terms = problem._current_operator().coefficients.fine_terms
    if delta is None:
        tau = supg_parameter(terms, fem.Constant(meshes.fine, float(meshes._template.divisions)))
    else:
        tau = fem.Constant(meshes.fine, float(delta))
    return _solve_coarse(problem, f, terms._replace(tau=tau), "supg")


def solve_ideal(problem: ConvectionDiffusion, f: Value) -> fem.Function:
    """Solve on the fine mesh with the source's coarse cell means: SLOD's limit. Collective."""
    check_type("problem", problem, ConvectionDiffusion)
    meshes, topology = problem.meshes, problem.meshes._topology
    load = problem._load(Field("f", f, meshes), problem._current_operator())
    means = load.sum(axis=1) / topology.volumes[topology.own]
    u = problem.solve_fine(meshes._cellwise_function(means, "f"))
    u.name = "ideal"
    return u


def _solve_coarse(problem: ConvectionDiffusion, f: Value, terms: Terms, name: str) -> fem.Function:
    """Restrict the fine forms to the coarse hat functions, so rough data are integrated well."""
    meshes, operator = problem.meshes, problem._current_operator()
    topology, template, comm = meshes._topology, meshes._template, meshes._comm
    vertices, count = topology.vertices[topology.own], int(topology.vertices.max()) + 1
    width, corners = template.num_skeleton, slice(template.num_vertices)

    cells, nodes = np.divmod(meshes._entry_of_dof, template.num_nodes)
    starts = template.num_vertices * np.arange(len(cells) + 1)
    hats = sparse.csr_array(
        (template.hats[nodes].ravel(), vertices[cells].ravel(), starts), shape=(len(cells), count)
    )
    u, v = ufl.TrialFunction(meshes._space), ufl.TestFunction(meshes._space)
    assembled = fem.assemble_matrix(meshes._bind(bilinear_form(terms, u, v)))
    # This rank's share. The last columns are for other ranks' shares, and stay empty.
    fine_matrix = assembled.to_scipy(ghosted=True)[:, : len(cells)]
    robin = scatter_robin(operator.own_robin, meshes._dofs[:, :width], len(cells))
    matrix = sparse.csr_array(hats.T @ ((robin + fine_matrix) @ hats))

    data = problem._boundary.evaluate()
    load = problem._load(Field("f", f, meshes), operator, terms)
    load[:, :width] += data.loads
    solution, is_free = np.zeros(count), np.ones(count, bool)
    solution[topology.vertices] = operator.gather(data.values[:, corners])
    is_free[topology.vertices] = ~operator.gather(operator.own_fixed[:, corners])
    shares = (
        np.bincount(vertices.ravel(), (load @ template.hats).ravel(), count) - matrix @ solution
    )
    if is_free.any():
        try:
            solver = CoarseSolver(comm, matrix[is_free][:, is_free], None)
            solution[is_free] = solver.solve(total(comm, shares)[is_free, None])[:, 0]
        except SolverError as error:
            raise SLODError(f"the coarse {name.upper()} system is singular: {error}") from None
    return meshes._join(solution[vertices] @ template.hats.T, name)
