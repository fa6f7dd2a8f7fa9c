"""Element matrices and loads of any own coarse cells, from the problem's UFL forms."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .._kernels.compiler import call
from .._meshes.polynomials import Polynomials
from .._support.compat import create_mesh_in_place
from .._support.typing import Floats, Ints
from .forms import bilinear_form, upwinded
from .operator import Operator


class Elements:
    """Runs FFCx's kernels on the fine cells within coarse ones; no global matrix is formed.

    Creating one is collective; using it is not. Cells are positions among the own coarse cells.

    Attributes:
        functions: The sampled coefficients, as the forms know them.
        terms: The coefficients as UFL.
        space: The degree-1 space of the forms, on a mesh of one cell.
        bilinear: The compiled bilinear form, which other meshes may bind too.
        load: The compiled form of the loads, whose trial functions are a fine cell's polynomials.
    """

    def __init__(self, operator: Operator, polynomials: Polynomials) -> None:
        self._operator, self._polynomials = operator, polynomials
        template, coefficients = operator.template, operator.coefficients
        self._cells = template.cells.astype(np.int32, order="C")
        corners = template.points[: template.num_vertices]
        cell = np.arange(len(corners))[None]
        domain = create_mesh_in_place(MPI.COMM_SELF, cell, corners, template.create_domain())
        self.space = fem.functionspace(domain, ("Lagrange", 1))
        self.functions = coefficients.create_functions(domain)
        self.terms = terms = coefficients.terms(domain, self.functions)

        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        source = ufl.TrialFunction(fem.functionspace(domain, polynomials.element))
        # Exact also for the Jacobian of a distorted cell.
        degree = polynomials.degree + (1 if template.is_simplex else template.dim)
        dx = ufl.dx(domain, degree=max(degree, 2))
        load = source * v * dx
        if terms.tau is not None:
            load += source * (upwinded(terms, v) - v) * terms.dx
        compile_form = operator.meshes.compile
        self.bilinear, self.load = compile_form(bilinear_form(terms, u, v)), compile_form(load)
        self._volume = None if terms.tau is None else compile_form(v * dx)
        self._unit_loads: Floats | None = None

    def matrices(self, cells: Ints) -> Floats:
        """Return each fine cell's matrix, shape (cells, template cells, vertices, vertices)."""
        return self.tabulate(self.bilinear, cells, self._cells.shape[1])

    def integrals(self, cells: Ints) -> tuple[Floats, Floats]:
        """Return the polynomials' loads, shape (cells, nodes, count), and the blocks of ∫ v dx."""
        topology = self._operator.topology
        own = topology.own[cells]
        if self.terms.tau is not None or not topology.is_affine[own].all():
            return self._integrate(cells)
        # All affine cells then have the same loads, but for their volumes.
        if self._unit_loads is None:
            self._unit_loads = self._integrate(cells[:1])[0] / topology.volumes[own[0]]
        loads = topology.volumes[own, None, None] * self._unit_loads
        return loads, loads[..., 0]

    def _integrate(self, cells: Ints) -> tuple[Floats, Floats]:
        polynomials, template = self._polynomials, self._operator.template
        tensors = self.tabulate(self.load, cells, polynomials.count)
        loads = np.zeros((len(cells), template.num_nodes, polynomials.count))
        restrictions = np.ascontiguousarray(polynomials.restrictions)
        call("add_loads", *self._sizes(cells), polynomials.count, tensors, restrictions, loads)
        if self._volume is None:
            return loads, loads[..., 0]
        return loads, template.sum_to_nodes(self.tabulate(self._volume, cells, 1))

    def _sizes(self, cells: Ints) -> tuple[int, int, int, int, Ints]:
        count, vertices = self._cells.shape
        return len(cells), count, self._operator.template.num_nodes, vertices, self._cells

    def tabulate(
        self,
        compiled: fem.forms.CompiledForm,
        cells: Ints,
        width: int,
        more: Mapping[fem.Function, Floats] | None = None,
    ) -> Floats:
        """Return a form's tensor on each fine cell, shape (cells, template cells, vertices, width).

        ``more`` has the samples on all own cells of any functions that are no coefficients.
        """
        operator, form = self._operator, compiled.ufcx_form
        topology, template = operator.topology, operator.template
        points = np.zeros((len(cells), template.num_nodes, 3))
        points[..., : template.dim] = topology.node_coordinates(topology.own[cells])

        sampled = operator.coefficients.sampled
        known = {self.functions[name]: values for name, values in sampled.items()} | dict(
            more or {}
        )
        listed, shape = compiled.ufl_form.coefficients(), (len(cells), len(self._cells), -1)
        used = [
            listed[form.original_coefficient_positions[i]] for i in range(form.num_coefficients)
        ]
        parts = [known[each][cells].reshape(shape) for each in used]
        samples = parts[0] if len(parts) == 1 else np.dstack([np.empty((*shape[:2], 0)), *parts])
        values = [np.ravel(each.value) for each in compiled.ufl_form.constants()]
        data = (points, samples, samples.shape[2], np.concatenate([np.empty(0), *values]))

        tensors = np.zeros((len(cells), *self._cells.shape, width))
        for i in range(form.form_integral_offsets[1]):
            kernel = form.form_integrals[i].tabulate_tensor_float64
            address = int(compiled.module.ffi.cast("uintptr_t", kernel))
            call("tabulate", address, *self._sizes(cells), *data, tensors, tensors[0, 0].size)
        return tensors
