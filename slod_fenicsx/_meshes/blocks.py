"""Conversion between the package's arrays by coarse cell and DOLFINx's functions and forms."""

import functools
from abc import ABC, abstractmethod
from typing import Any

import ufl
from dolfinx import fem, mesh
from scipy import sparse

from .._support.compat import Compiler, bind
from .._support.typing import Floats, Ints


class Blocks(ABC):
    """Converts for one function space. All calls are collective."""

    def __init__(self, fine: mesh.Mesh, compile_form: Compiler, broken_element: Any) -> None:
        self._fine, self._compile, self._broken_element = fine, compile_form, broken_element

    @abstractmethod
    def create_function(self, name: str = "f") -> fem.Function:
        """Return a zero function of `space`."""

    @abstractmethod
    def join(self, blocks: Floats, name: str) -> fem.Function:
        """Return the fine function with these blocks."""

    @abstractmethod
    def split(self, function: fem.Function) -> Floats:
        """Return a fine function's blocks."""

    @abstractmethod
    def own_rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return the rows for the own dofs, of a matrix with a row for each entry of the blocks."""

    @abstractmethod
    def raised(self, blocks: Floats, lower: "Blocks") -> Floats:
        """Return the blocks of a function that is given on elements of a lower degree."""

    @abstractmethod
    def _gather(self, load: fem.Function) -> Floats:
        """Return the blocks of a load that was assembled on the broken space."""

    @functools.cached_property
    def space(self) -> fem.FunctionSpace:
        """The space of the solution."""
        return self.create_function().function_space

    @functools.cached_property
    def broken_space(self) -> fem.FunctionSpace:
        """The discontinuous space of the same degree, in which a load is not summed over cells."""
        return fem.functionspace(self._fine, self._broken_element)

    def assemble(self, form: ufl.Form, facets: Ints | None = None) -> Floats:
        """Assemble a linear form on the broken space to the blocks of a load."""
        return self.assemble_bound(bind(self._compile(form), self._fine, facets=facets))

    def assemble_bound(self, form: fem.Form) -> Floats:
        """Do the same for a compiled form."""
        vector = self._broken_load.x.array
        vector[:] = 0
        fem.assemble_vector(vector, form)
        return self._gather(self._broken_load)

    @functools.cached_property
    def _broken_load(self) -> fem.Function:
        return fem.Function(self.broken_space)
