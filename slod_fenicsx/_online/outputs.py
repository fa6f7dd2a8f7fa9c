"""Linear outputs of the solution, reduced once to the coarse cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from scipy import sparse

from .._meshes.nested import NestedMeshes
from .._meshes.points import interpolation_weights, locate
from .._support.checks import as_real_array, check_finite, describe
from .._support.compat import JIT_OPTIONS
from .._support.parallel import check_same, shared_errors, single_threaded, total
from .._support.typing import Floats
from .model import Lifted, Model


class Outputs:
    """Linear outputs of a space's solutions; ``space.prepare_outputs`` makes them.

    One adjoint coarse solve an output is done in advance, so a call is a small dense product.
    """

    def __init__(
        self, model: Model, points: npt.ArrayLike | None, functionals: Sequence[Any]
    ) -> None:
        self._model, meshes = model, model.operator.meshes
        with shared_errors(meshes.comm):
            points = _as_points(meshes, points)
            forms = _as_forms(meshes, functionals)
            if len(points) + len(forms) == 0:
                raise ValueError("prepare_outputs needs points or functionals, and got neither")
            rows = [_point_rows(meshes, points)]
        check_same(meshes.comm, points=points.tolist(), functionals=len(forms))
        rows += [_form_row(meshes, form) for form in forms]
        self._rows = sparse.vstack(rows, format="csr")

        shape = meshes.blocks.dofs.shape
        tested = [
            model.basis.test(self._rows[[i]].toarray().reshape(shape)) for i in range(len(self))
        ]
        self._adjoint = model.system.solve_galerkin(np.column_stack(tested), transpose=True)
        self._gains = (model.system.loads @ self._adjoint).T
        self._lifted: Lifted | None = None
        self._offsets = np.zeros((len(self), 1))

    def __len__(self) -> int:
        return self._rows.shape[0]

    @single_threaded()
    def __call__(self, values: npt.ArrayLike) -> Floats:
        """Return the outputs for cellwise constant sources, on every rank. Collective.

        Args:
            values: The sources on this rank's own coarse cells, shape (cells,) or (cells, k).

        Returns:
            An array of shape (outputs,) or (outputs, k).
        """
        meshes = self._model.operator.meshes
        columns = as_cell_values(meshes, values)
        self._model.refresh(glance=True)
        if (lifted := self._model.lifted) is not self._lifted:
            self._lifted, self._offsets = lifted, np.zeros((len(self), 1))
            if lifted is not None:
                direct = self._rows @ lifted.lift.values.reshape(-1, 1)
                self._offsets = direct - self._adjoint.T @ lifted.load
        outputs = total(meshes.comm, self._gains @ columns + self._offsets)
        return outputs.reshape(len(self), *np.shape(values)[1:])


def as_cell_values(meshes: NestedMeshes, values: npt.ArrayLike) -> Floats:
    """Check the values of cellwise sources, and return them as columns. Collective."""
    count = len(meshes.children)
    with shared_errors(meshes.comm):
        array = as_real_array("values", values)
        if array.ndim not in (1, 2) or len(array) != count:
            raise ValueError(
                f"values must have shape ({count},) or ({count}, k), with a row for each coarse "
                f"cell that rank {meshes.comm.rank} owns, got shape {array.shape}"
            )
        check_finite("values", array)
    columns = array if array.ndim == 2 else array[:, None]
    check_same(meshes.comm, **{"the number of columns of values": columns.shape[1]})
    return columns


def _as_points(meshes: NestedMeshes, points: npt.ArrayLike | None) -> Floats:
    dim = meshes.template.dim
    array = as_real_array("points", [] if points is None else points)
    check_finite("points", array)
    if array.size == 0 or (dim == 1 and array.ndim < 2):
        return array.reshape(-1, dim)
    return np.atleast_2d(array)


def _as_forms(meshes: NestedMeshes, functionals: Any) -> list[ufl.Form]:
    forms = list(functionals) if isinstance(functionals, list | tuple) else [functionals]
    for form in forms:
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
            raise TypeError(
                "functionals must be linear UFL forms, such as v * ufl.dx with "
                f"v = ufl.TestFunction(problem.function_space), got {describe(str(form))}"
            )
        if form.arguments()[0].ufl_function_space() != meshes.blocks.space:
            raise ValueError(
                f"functionals must act on problem.function_space, got {describe(str(form))}"
            )
        if meshes.comm.size > 1 and any(map(_needs_ghost_cells, form.integrals())):
            raise ValueError(
                "on several ranks functionals must hold no dS, and in 1D no ds without a tag, as "
                f"the fine mesh has no ghost cells; got {describe(str(form))}"
            )
    return forms


def _needs_ghost_cells(integral: ufl.Integral) -> bool:
    """Without them DOLFINx misses facets between ranks, and in 1D takes them for boundary."""
    kind, is_1d = integral.integral_type(), integral.ufl_domain().topological_dimension == 1
    is_whole_boundary = kind == "exterior_facet" and integral.subdomain_id() == "everywhere"
    return kind == "interior_facet" or (is_1d and is_whole_boundary)


def _point_rows(meshes: NestedMeshes, points: Floats) -> sparse.csr_array:
    """Return the rows that take this rank's flattened blocks to its share of the point values."""
    topology, template = meshes.topology, meshes.template
    cells, reference = locate(topology, "points", points)
    mine = np.flatnonzero(topology.owner[cells] == meshes.comm.rank)
    nodes, weights = interpolation_weights(template, reference[mine])
    columns = template.num_nodes * topology.position[cells[mine], None] + nodes
    places = (mine.repeat(template.num_vertices), columns.ravel())
    return sparse.csr_array((weights.ravel(), places), shape=(len(points), meshes.blocks.dofs.size))


def _form_row(meshes: NestedMeshes, form: ufl.Form) -> sparse.csr_array:
    """Return that row for a form. Its share at ghost dofs stays here, where their values are."""
    vector = fem.assemble_vector(fem.form(form, jit_options=JIT_OPTIONS)).array
    with shared_errors(meshes.comm):
        check_finite("functionals", vector)
    dofs = np.flatnonzero(vector)
    places = (np.zeros_like(dofs), meshes.blocks.entry_of_dof[dofs])
    return sparse.csr_array((vector[dofs], places), shape=(1, meshes.blocks.dofs.size))
