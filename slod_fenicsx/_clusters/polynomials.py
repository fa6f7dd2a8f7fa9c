"""The polynomial sources on a cluster."""

import functools
import itertools
import operator
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._meshes.meshes import Meshes, Polynomials
from .._support.parallel import shared_errors
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Floats, Ints

# Returns the linear form of a source, given it, the test function and a measure.
LoadForm = Callable[[Expr, Expr, ufl.Measure], ufl.Form]


class ClusterPolynomials(Polynomials):
    """The polynomials in x up to a total degree, for each component in turn. All is collective.

    They are orthonormal in the lumped L² product on their cluster, as that is over its volume.

    Args:
        meshes: The meshes.
        clusters: The cluster of each own fine cell.
        degree: The total degree.
    """

    def __init__(self, meshes: Meshes, clusters: Ints, degree: int) -> None:
        super().__init__(meshes, degree)
        coarse, self._clusters = meshes.cells, clusters
        powers = itertools.product(range(degree + 1), repeat=coarse.dim)
        self._powers = sorted((each for each in powers if sum(each) <= degree), key=sum)
        rule = meshes.template.quadrature(degree + meshes.template.degree + meshes.jacobian_degree)
        self._dx = rule.measure(meshes.fine)
        self._radii = np.ptp(coarse.corners, axis=1) / 2
        monomials = self._monomials(coarse.coordinates(coarse.own), coarse.own[:, None])
        count, components = len(self._powers), coarse.components
        self.at_nodes = np.empty((*monomials.shape[:2], self.count))
        mixtures = np.empty((len(coarse.own), components, count, count))
        with shared_errors(coarse.comm):
            for number in range(components):
                values = monomials * coarse.ones[..., number, None]
                weights = coarse.masses / coarse.volumes[coarse.own, None]
                gram = values.swapaxes(1, 2) @ (weights[..., None] * values)
                if (np.linalg.eigvalsh(gram)[:, 0] < NEGLIGIBLE).any():
                    raise ValueError(
                        f"{coarse.summary} gives clusters too thin for sources of degree={degree}; "
                        "take a lower degree, or a cluster_mesh with a smaller count"
                    )
                mixtures[:, number] = np.linalg.inv(np.linalg.cholesky(gram)).swapaxes(1, 2)
                self.at_nodes[..., number::components] = values @ mixtures[:, number]
        self._mixtures = coarse.gather(mixtures)

    def gram(self) -> Floats:
        """See `Polynomials.gram`."""
        return self.meshes.cells.volumes[:, None, None] * np.eye(self.count)

    def as_function(self, moments: Floats, name: str) -> fem.Function:
        """See `Polynomials.as_function`. It is discontinuous, on the fine mesh."""
        meshes, coarse = self.meshes, self.meshes.cells
        by_component = coarse.gather(moments).reshape(coarse.num_cells, len(self._powers), -1)
        factors = np.einsum("ckij,cjk->cik", self._mixtures, by_component)
        element = meshes.template.element("DG", self.degree, meshes.shape)
        function, cells = meshes.create_function(meshes.fine, element, name), meshes.children[:, 0]
        x = meshes.coordinates(cells, element.basix_element.points)[..., : coarse.dim]
        values = self._monomials(x, self._clusters[:, None]) @ factors[self._clusters]
        dofs = function.function_space.dofmap.list[cells]
        function.x.array.reshape(-1, factors.shape[2])[dofs] = values
        function.x.scatter_forward()
        return function

    def as_rows(self, moments: Floats) -> Floats:
        """See `Polynomials.as_rows`. They are the moments themselves."""
        return moments.ravel()

    def from_rows(self, rows: Floats) -> Floats:
        """See `Polynomials.from_rows`."""
        return rows.reshape(len(self.meshes.cells.own), self.count, rows.shape[1])

    def moments_of(self, function: fem.Function) -> None:
        """See `Polynomials.moments_of`. No function space holds just these polynomials."""

    def source_space(self) -> fem.FunctionSpace:
        """See `Polynomials.source_space`."""
        raise ValueError(
            "source_space needs polynomials of a coarse mesh's cells, and this space has those of "
            "clusters; space.project(f) gives the rows that solve_means and outputs take"
        )

    @functools.cached_property
    def loads(self) -> Floats:
        """B, shape (own clusters, nodes, count)."""
        return self.integrate(lambda f, v, dx: ufl.inner(f, v) * dx)

    @functools.cached_property
    def masses(self) -> Floats:
        """The blocks of ∫ v dx."""
        blocks, shape = self.meshes.blocks, self.meshes.shape
        ones = fem.Constant(self.meshes.fine, np.ones(shape))
        return blocks.assemble(ufl.inner(ones, ufl.TestFunction(blocks.broken_space)) * self._dx)

    def integrate(self, form_of: LoadForm) -> Floats:
        """Return B for some way to test a source."""
        meshes, coarse = self.meshes, self.meshes.cells
        choice = fem.Constant(meshes.fine, np.zeros(len(self._powers)))
        source = sum(choice[i] * each for i, each in enumerate(self._symbolic))
        # The components' dofs are apart, so one assembly serves all.
        whole = ufl.as_tensor(np.full(meshes.shape, source).tolist()) if meshes.shape else source
        form = meshes.bind(form_of(whole, ufl.TestFunction(meshes.blocks.broken_space), self._dx))
        monomials = np.empty((*coarse.masses.shape, len(self._powers)))
        components = coarse.components
        for number, unit in enumerate(np.eye(len(self._powers))):
            choice.value = unit
            monomials[..., number] = meshes.blocks.assemble_bound(form)
        loads = np.empty(self.at_nodes.shape)
        for number in range(components):
            mixed = monomials @ self._mixtures[coarse.own, number]
            loads[..., number::components] = coarse.ones[..., number, None] * mixed
        return loads

    @functools.cached_property
    def _symbolic(self) -> list[Expr]:
        """The monomials, as UFL on the fine mesh."""
        meshes, dim = self.meshes, self.meshes.cells.dim
        boxes = meshes.create_function(meshes.fine, meshes.template.element("DG", 0, (2 * dim,)))
        dofs = boxes.function_space.dofmap.list[: len(self._clusters), 0]
        table = np.hstack([meshes.cells.midpoints, 1 / self._radii])
        boxes.x.array.reshape(-1, 2 * dim)[dofs] = table[self._clusters]
        x = ufl.SpatialCoordinate(meshes.fine)
        scaled = [(x[i] - boxes[i]) * boxes[dim + i] for i in range(dim)]
        return [_product(scaled, powers, 1) for powers in self._powers]

    def _monomials(self, x: Floats, clusters: Ints) -> Floats:
        scaled = (x - self.meshes.cells.midpoints[clusters]) / self._radii[clusters]
        axes, one = list(np.moveaxis(scaled, -1, 0)), np.ones(x.shape[:-1])
        return np.stack([_product(axes, powers, one) for powers in self._powers], axis=-1)


def _product[T](axes: list[T], powers: tuple[int, ...], one: T) -> T:
    factors = (axis for axis, power in zip(axes, powers, strict=True) for _ in range(power))
    return functools.reduce(operator.mul, factors, one)
