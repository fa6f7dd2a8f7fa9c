"""The two meshes, as the inner code sees them."""

import zlib

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

from .._support.compat import Compiler, FunctionFactory, bind
from .._support.typing import Floats, Ints
from .blocks import Blocks
from .refine import FineMesh
from .tags import Tags


class NestedMeshes:
    """A fine mesh, its coarse mesh, and the tools for both. All calls are collective.

    Attributes:
        children: The fine cells within each own coarse one, shape (own cells, template cells).
        compile: Compiles forms for `bind`.
        create_function: Returns a zero function, given a mesh, an element and a name.
    """

    def __init__(
        self,
        fine: FineMesh,
        cell_tags: mesh.MeshTags | None = None,
        facet_tags: mesh.MeshTags | None = None,
    ) -> None:
        self.fine, self.coarse, self.children = fine, fine.coarse, fine.children
        self.topology = fine.coarse_topology
        self.comm, self.template = self.topology.comm, self.topology.template
        self.refinements = self.template.divisions.bit_length() - 1
        self.compile, self.create_function = Compiler(self.comm), FunctionFactory()
        self.blocks = Blocks(fine, self.create_function, self.compile)
        self.tags = Tags(fine, cell_tags, facet_tags)
        self._first_checksum = self._checksum()

    def check_unmoved(self) -> None:
        """Refuse meshes whose points have moved, as they would no longer be nested."""
        if self.comm.allreduce(self._checksum() != self._first_checksum, MPI.LOR):
            raise ValueError(
                "the points of meshes have moved since create_mesh_pair; move those of the coarse "
                "mesh first, and then create the pair"
            )

    def cellwise_function(self, values: Floats, name: str) -> fem.Function:
        """Return the function on the coarse mesh with these values on the own cells."""
        function = self.create_function(self.coarse, self.template.element("DG", 0), name)
        function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
        function.x.scatter_forward()
        return function

    def bind(self, form: ufl.Form, facets: Ints | None = None) -> fem.Form:
        """Compile a form on the fine mesh; ``facets`` are those of ``ds(LISTED)``."""
        return bind(self.compile(form), self.fine, facets=facets)

    def _checksum(self) -> int:
        return zlib.crc32(self.coarse.geometry.x, zlib.crc32(self.fine.geometry.x))
