"""Element matrices and loads of any own coarse cells, from the problem's UFL forms."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .._kernels.compiler import call
from .._meshes.nested import NestedMeshes
from .._meshes.polynomials import NestedPolynomials
from .._meshes.template import Template
from .._support.arrays import batches, digest_up_to_rounding, number_distinct
from .._support.compat import create_mesh_in_place
from .._support.typing import Floats, Ints
from .cell_matrices import CellMatrices, with_entries
from .forms import bilinear_form, load_form, mass_form
from .samples import Coefficients


class KernelElements:
    """Runs FFCx's kernels on the fine cells within coarse ones; no global matrix is formed.

    Creating one is collective, and so is `mass`. Cells are positions among the own coarse cells.

    Attributes:
        functions: The sampled coefficients, as the forms know them.
        terms: The coefficients as UFL.
        space: The Lagrange space of the forms, on a mesh of one cell.
        bilinear: The compiled bilinear form, which other meshes may bind too.
        load: The compiled form of the loads, whose trial functions are a fine cell's polynomials.
    """

    def __init__(
        self,
        meshes: NestedMeshes,
        coefficients: Coefficients,
        polynomials: NestedPolynomials | None = None,
    ) -> None:
        self._meshes, self._coefficients, self._polynomials = meshes, coefficients, polynomials
        self._topology, self._template = meshes.topology, (template := meshes.template)
        self._cells = template.cells.astype(np.int32, order="C")
        self._corners = template.corners.astype(np.int32, order="C")
        corners = template.points[: template.num_vertices]
        cell = np.arange(len(corners))[None]
        domain = create_mesh_in_place(MPI.COMM_SELF, cell, corners, template.create_domain())
        self.space = fem.functionspace(domain, template.lagrange)
        self.functions = coefficients.create_functions(domain)
        self.terms = terms = coefficients.terms(domain, self.functions)

        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.bilinear = meshes.compile(bilinear_form(terms, u, v))
        self._unit_loads: Floats | None = None
        self._linearized: tuple[int, tuple[Floats, Floats]] | None = None
        if polynomials is None:
            return
        source = ufl.TrialFunction(fem.functionspace(domain, polynomials.element))
        # Exact also for the Jacobian of a distorted cell.
        degree = (
            polynomials.degree + template.degree + (0 if template.is_simplex else template.dim - 1)
        )
        dx = template.quadrature(max(degree, 2)).measure(domain)
        self.load = meshes.compile(load_form(terms, source, v, dx))
        self._volume = None if terms.tau is None else meshes.compile(v * dx)

    def stiffness(self, cells: Ints, classes: Ints, robin: sparse.csr_array) -> CellMatrices:
        """Return A on some cells, given their classes and all own cells' terms on facets."""
        template, (leaders, rows) = self._template, number_distinct(classes)
        table, facets = self._sum(self.matrices, cells[leaders]), robin[cells[leaders]].tocoo()
        first, second = np.divmod(facets.col.astype(np.int64), template.num_skeleton)
        places = np.searchsorted(_find_pattern(template).codes, template.num_nodes * first + second)
        np.add.at(table, (facets.row, places), facets.data)
        return self._as_matrices(table, rows)

    def mass(self, classes: Ints, weight: Floats | None) -> CellMatrices:
        """Return M on all own cells, with a weight at the quadrature points or with none."""
        space, coefficients = self.space, self._coefficients
        given = fem.Function(fem.functionspace(space.mesh, coefficients.element()))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        form = self._meshes.compile(mass_form(self.terms, given, u, v))
        classes = self.shapes if self.terms.tau is None else classes
        leaders, rows = number_distinct(classes if weight is None else np.arange(len(classes)))
        ones = np.broadcast_to(1.0, coefficients.values("reaction").shape)
        more = {given: ones if weight is None else weight}
        tabulate = functools.partial(self.tabulate, form, width=self._cells.shape[1], more=more)
        return self._as_matrices(self._sum(tabulate, leaders), rows)

    def _sum(self, tabulate: Callable[[Ints], Floats], cells: Ints) -> Floats:
        """Return the non-zeros of the sum of the element matrices within each of some cells."""
        add_up = _find_pattern(self._template).add_up
        table = np.empty((len(cells), add_up.shape[0]))
        for rows in batches(np.arange(len(cells)), 4 * add_up.shape[1]):
            for row, tensors in zip(rows, tabulate(cells[rows]), strict=True):
                table[row] = add_up @ tensors.ravel()
        return table

    def _as_matrices(self, table: Floats, rows: Ints) -> CellMatrices:
        pattern = _find_pattern(self._template).matrix
        return CellMatrices([with_entries(pattern, each) for each in table], rows, pattern.shape[0])

    def matrices(self, cells: Ints) -> Floats:
        """Return each fine cell's matrix, shape (cells, template cells, dofs, dofs)."""
        dofs, topology = self._cells.shape[1], self._topology
        samples, constants = self._inputs(self.bilinear, cells)
        firsts, shapes = self._fine_shapes
        alike = np.bincount(self.shapes)[self.shapes[cells]].min(initial=len(topology.own))
        is_linear = self.terms.tau is None and topology.is_affine[topology.own[cells]].all()
        if not is_linear or alike * len(shapes) < 2 * len(firsts) * (samples.shape[2] + 1):
            return self._run(self.bilinear, cells, self._corners, dofs, samples, constants)
        tensors = np.empty((len(cells), len(shapes), dofs**2))
        for cell, values, matrices in zip(cells, samples, tensors, strict=True):
            uniform, gains = self._linearize(cell, samples.shape[2], constants)
            for shape in range(len(firsts)):
                members = shapes == shape if len(firsts) > 1 else slice(None)
                matrices[members] = values[members] @ gains[shape] + uniform[shape]
        return tensors.reshape(len(cells), len(shapes), dofs, dofs)

    def integrals(self, cells: Ints) -> tuple[Floats, Floats]:
        """Return the polynomials' loads, shape (cells, nodes, count), and the blocks of ∫ v dx."""
        topology = self._topology
        own = topology.own[cells]
        if self.terms.tau is not None or not topology.is_affine[own].all():
            return self._integrate(cells)
        # All affine cells then have the same loads, but for their volumes.
        if self._unit_loads is None:
            self._unit_loads = self._integrate(cells[:1])[0] / topology.volumes[own[0]]
        loads = topology.volumes[own, None, None] * self._unit_loads
        return loads, loads[..., 0]

    def _integrate(self, cells: Ints) -> tuple[Floats, Floats]:
        polynomials, template = self._polynomials, self._template
        assert polynomials is not None
        tensors = self.tabulate(self.load, cells, polynomials.count)
        loads = np.zeros((len(cells), template.num_nodes, polynomials.count))
        restrictions = np.ascontiguousarray(polynomials.restrictions)
        call(
            "add_loads",
            *self._sizes(cells, self._cells),
            polynomials.count,
            tensors,
            restrictions,
            loads,
        )
        if self._volume is None:
            return loads, loads[..., 0]
        return loads, template.sum_to_nodes(self.tabulate(self._volume, cells, 1))

    def _sizes(self, cells: Ints, nodes: Ints) -> tuple[int, int, int, int, Ints]:
        return len(cells), len(nodes), self._template.num_nodes, nodes.shape[1], nodes

    def tabulate(
        self,
        compiled: fem.forms.CompiledForm,
        cells: Ints,
        width: int,
        more: Mapping[fem.Function, Floats] | None = None,
    ) -> Floats:
        """Return a form's tensor on each fine cell, shape (cells, template cells, dofs, width).

        ``more`` has the samples on all own cells of any functions that are no coefficients.
        """
        return self._run(
            compiled, cells, self._corners, width, *self._inputs(compiled, cells, more)
        )

    def _linearize(self, cell: int, count: int, constants: Floats) -> tuple[Floats, Floats]:
        """Return, for each shape of fine cell, T₀ and T with matrix = T₀ + samples · T.

        Without SUPG the form is linear in the coefficients, so running the kernel on unit samples
        gives T. A matrix product then does the work of the kernel, about twenty times as fast.
        """
        if self._linearized is None or self._linearized[0] != self.shapes[cell]:
            corners, dofs = self._corners[self._fine_shapes[0]], self._cells.shape[1]
            run = functools.partial(self._run, self.bilinear, np.array([cell]))
            uniform = run(corners, dofs, np.zeros((1, len(corners), count)), constants)
            units = np.tile(np.eye(count), (len(corners), 1))[None]
            gains = run(corners.repeat(count, axis=0), dofs, units, 0 * constants)
            tables = uniform.reshape(len(corners), -1), gains.reshape(len(corners), count, dofs**2)
            self._linearized = self.shapes[cell], tables
        return self._linearized[1]

    @functools.cached_property
    def _fine_shapes(self) -> tuple[Ints, Ints]:
        """The first fine cell of each shape in an affine coarse cell, and each one's shape."""
        template = self._template
        corners = np.rint(template.divisions * template.points[template.corners]).astype(np.int64)
        codes = (corners - corners[:, :1] + 1).reshape(len(corners), -1)
        return number_distinct(codes @ 3 ** np.arange(codes.shape[1]))

    @functools.cached_property
    def shapes(self) -> Ints:
        """A number for each own cell, shared by its translates."""
        shapes = self._topology.shapes(self._topology.own)
        return number_distinct(
            np.array([digest_up_to_rounding(each) for each in shapes], np.int64)
        )[1]

    def _inputs(
        self,
        compiled: fem.forms.CompiledForm,
        cells: Ints,
        more: Mapping[fem.Function, Floats] | None = None,
    ) -> tuple[Floats, Floats]:
        """Return a kernel's samples, shape (cells, template cells, any), and its constants."""
        form, sampled = compiled.ufcx_form, self._coefficients.sampled
        known = {self.functions[name]: values for name, values in sampled.items()} | dict(
            more or {}
        )
        listed, shape = compiled.ufl_form.coefficients(), (len(cells), len(self._cells), -1)
        positions = [form.original_coefficient_positions[i] for i in range(form.num_coefficients)]
        parts = [known[listed[position]][cells].reshape(shape) for position in positions]
        samples = parts[0] if len(parts) == 1 else np.dstack([np.empty((*shape[:2], 0)), *parts])
        values = [np.ravel(each.value) for each in compiled.ufl_form.constants()]
        return np.ascontiguousarray(samples), np.concatenate([np.empty(0), *values])

    def _run(
        self,
        compiled: fem.forms.CompiledForm,
        cells: Ints,
        corners: Ints,
        width: int,
        samples: Floats,
        constants: Floats,
    ) -> Floats:
        """Run a form's kernels on the fine cells with these corners, in each coarse cell."""
        form = compiled.ufcx_form
        topology = self._topology
        template = self._template
        points = np.zeros((len(cells), template.num_nodes, 3))
        points[..., : template.dim] = topology.node_coordinates(topology.own[cells])
        dofs, data = self._cells.shape[1], (points, samples, samples.shape[2], constants)
        tensors = np.zeros((len(cells), len(corners), dofs, width))
        for i in range(form.form_integral_offsets[1]):
            kernel = form.form_integrals[i].tabulate_tensor_float64
            address = int(compiled.module.ffi.cast("uintptr_t", kernel))
            call("tabulate", address, *self._sizes(cells, corners), *data, tensors, dofs * width)
        return tensors


class _Pattern(NamedTuple):
    """The non-zeros on one coarse cell, the sum of element entries into them, and their places."""

    matrix: sparse.csr_array
    add_up: sparse.csr_array
    codes: Ints


@functools.lru_cache(maxsize=4)
def _find_pattern(template: Template) -> _Pattern:
    pairs = template.num_nodes * template.cells[:, :, None] + template.cells[:, None, :]
    codes, places = np.unique(pairs.ravel(), return_inverse=True)
    add_up = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
    indices = (each.astype(np.int32) for each in np.divmod(codes, template.num_nodes))
    return _Pattern(sparse.csr_array((np.ones(len(codes)), tuple(indices))), add_up, codes)
