"""The discrete operator, coarse cell by coarse cell: all that the method needs of an equation."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

from petsc4py import PETSc

import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from .._meshes.meshes import Meshes, Polynomials
from .._support.arrays import batches, number_distinct
from .._support.quadrature import Quadrature
from .._support.typing import Bools, Floats, Ints
from .._support.watch import Watch
from .._values.numpy_function import limit_rule
from .._values.user_value import Field
from .cell_matrices import CellMatrices
from .flux_weights import FluxWeights


class Elements(Protocol):
    """The element matrices and the sources' loads of any own coarse cells. Not collective."""

    def matrices(self, cells: Ints) -> Floats:
        """Return those of `Cells.fine_cells`, shape (cells, elements, dofs, dofs)."""

    def integrals(self, cells: Ints) -> tuple[Floats, Floats]:
        """Return the polynomials' loads, shape (cells, nodes, count), and the blocks of ∫ v dx."""


class Scales(Protocol):
    """What model problems on each coarse cell say of the operator, as a help to the method."""

    @property
    def conductivities(self) -> Floats:
        """A flux on each cell, over its normal derivative."""

    @property
    def crossing_rates(self) -> Floats:
        """How often flow and diffusion cross each cell in unit time, at unit capacity."""

    @property
    def domain_rates(self) -> Floats:
        """How often they would cross the domain."""

    @property
    def row_densities(self) -> Floats:
        """About the norm of a row of A over its node's mass, in each own cell."""

    def find_lines(self, longest: int) -> Ints | None:
        """Label any runs of up to ``longest`` cells along which diffusion dwarfs all else."""

    def times(self, waves: float) -> tuple[Floats, Floats]:
        """Return how long the response to a wave of the number waves/H rises, and fades."""


class Operator(ABC):
    """The left-hand side of a problem, frozen when it is made.

    All calls are collective, and so is the first use of each cached property. Arrays that do not
    say "own" cover all coarse cells.

    Attributes:
        cells: The coarse cells.
        own_dirichlet: The own cells' skeleton nodes that have a Dirichlet value.
        own_fixed: Those, and any padding.
        own_robin: Each own cell's terms on its skeleton beside the elements', flattened to a row.
        rule: The quadrature rule at whose points sources are sampled.
        sample_points: The points of a fine cell at which a weight of the mass matrix is given.
        watch: Tells when a coefficient has changed since.
    """

    own_robin: sparse.csr_array
    rule: Quadrature
    sample_points: Floats

    def __init__(self, meshes: Meshes, dirichlet: Bools, watch: Watch) -> None:
        self.meshes, self.comm, self.cells, self.watch = meshes, meshes.comm, meshes.cells, watch
        self.own_dirichlet = dirichlet
        self.own_fixed: Bools = dirichlet | ~self.cells.is_real[:, : self.cells.width]

    @abstractmethod
    def elements(self, polynomials: Polynomials) -> Elements:
        """Return its element matrices, with the loads of some polynomials."""

    @abstractmethod
    def stiffness(self, cells: Ints | None = None) -> CellMatrices:
        """Return A, on some own cells or on all. Only the first call is collective."""

    @abstractmethod
    def mass(self, weight: Floats | None = None) -> CellMatrices:
        """Return M, with a weight as `by_cell` gives it or with none."""

    @abstractmethod
    def fine_matrix(self) -> PETSc.Mat:
        """Return A as DOLFINx assembles it, before the Dirichlet conditions."""

    @abstractmethod
    def load_of(self, fields: list[Field]) -> Floats:
        """Return the blocks of the load of some values' sum."""

    @abstractmethod
    def by_cell(self, samples: Floats) -> Floats:
        """Return values at the ``sample_points`` with a row for each own coarse cell."""

    @abstractmethod
    def cell_means(self, weight: Floats) -> Floats:
        """Return the mean of those on each own cell."""

    @abstractmethod
    def with_reaction(self, added: Floats | float) -> "Operator":
        """Return this operator plus M, with a number or such values for its weight."""

    @abstractmethod
    def without_congruence(self) -> "Operator":
        """Return this operator with each cell in a class of its own, as trained sources need."""

    @abstractmethod
    def outflows(self) -> Floats:
        """Return, as rows, 1ᵀA·1 and the size of its terms on each of the `floating_parts`."""

    @functools.cached_property
    @abstractmethod
    def singularity(self) -> str:
        """Why the steady problem has no unique solution, or ""."""

    @functools.cached_property
    @abstractmethod
    def classes(self) -> Ints:
        """A number for each cell, shared by translated copies with equal matrices."""

    @functools.cached_property
    @abstractmethod
    def load_of_one(self) -> Floats | None:
        """A·1 on the skeleton, if it is zero but for terms on facets; otherwise None."""

    @functools.cached_property
    @abstractmethod
    def scales(self) -> Scales:
        """See `Scales`."""

    @functools.cached_property
    def flux_weights(self) -> FluxWeights | None:
        """The errors that fluxes cause. An equation need not know these."""
        return None

    def integrals(self) -> Floats:
        """Return the blocks of ∫ v dx."""
        elements = self.elements(self.meshes.polynomials(0))
        count, nodes = self.cells.masses.shape
        parts = (elements.integrals(some)[1] for some in batches(np.arange(count), 8 * nodes))
        return np.concatenate([np.empty((0, nodes)), *parts])

    def check_steady(self) -> None:
        """Refuse a steady problem with no unique solution."""
        if self.singularity:
            raise ValueError(
                f"the boundary conditions leave the steady problem with no unique solution: "
                f"{self.singularity}. Give a Dirichlet condition, a reaction, or a Robin "
                "coefficient that lets u out; or step in time, which needs none of these"
            )

    @functools.cached_property
    def shift(self) -> float:
        """The reaction that a space adds to a singular operator, and 0 for any other."""
        # It is rounded, so that it is the same on any partition.
        return float(np.float32(np.median(self.scales.domain_rates))) if self.singularity else 0.0

    @property
    def invertible(self) -> "Operator":
        """The operator that a space is built for: this one, plus its `shift`."""
        return self.with_reaction(self.shift) if self.singularity else self

    @functools.cached_property
    def floating_parts(self) -> Ints:
        """The connected parts of the domain that have no Dirichlet node."""
        parts = self.cells.parts
        return np.setdiff1d(parts, parts[self.cells.gather(self.own_dirichlet.any(axis=1))])

    def floating_constants(self) -> Iterator[Floats]:
        """Yield the blocks of 1 on each of those, in each component."""
        coarse = self.cells
        for part in self.floating_parts:
            for component in range(coarse.components):
                yield (coarse.parts[coarse.own] == part)[:, None] * coarse.ones[..., component]

    @functools.cached_property
    def fixed_patterns(self) -> tuple[Bools, Ints]:
        """The distinct rows of ``own_fixed`` over all ranks, and each cell's row among them."""
        packed = np.packbits(self.own_fixed, axis=1)
        first, own_numbers = number_distinct(packed)
        gathered = self.comm.allgather(packed[first])
        distinct, numbers = number_distinct(np.concatenate(gathered))
        offset = sum(map(len, gathered[: self.comm.rank]))
        rows = np.concatenate(gathered)[distinct]
        patterns = np.unpackbits(rows, axis=1, count=self.cells.width).astype(bool)
        return patterns, self.cells.gather(numbers[offset + own_numbers])

    def integrand(self, fields: list[Field], *, squared: bool = False) -> tuple[Expr, ufl.Measure]:
        """Return the sum of some values as UFL, and a measure for its load or for its square."""
        template, degree = self.meshes.template, max(field.degree for field in fields)
        wanted = 2 * degree if squared else template.degree + max(template.degree, degree)
        first, *others = (field.expression(self.rule.element(field.shape)) for field in fields)
        f = sum(others, first)
        is_sampled = any(each.ufl_element().is_quadrature for each in extract_coefficients(f))
        rule = self.rule if is_sampled else template.quadrature(limit_rule(wanted, template.degree))
        return f, rule.measure(self.meshes.fine)
