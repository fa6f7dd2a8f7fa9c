"""The two meshes, as the inner code sees them."""

import copy
import functools
from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem, mesh

from .._support.compat import Compiler, FunctionFactory, bind
from .._support.typing import Floats, Ints
from .._support.watch import Watch
from .blocks import Blocks
from .cells import NestedCells
from .refine import FineMesh
from .tags import Tags


class NestedMeshes:
    """A fine mesh, its coarse mesh, and the elements on the fine one. All calls are collective.

    Attributes:
        children: The fine cells within each own coarse one, shape (own cells, template cells).
        cells: What the method sees of the coarse cells.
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
        self.blocks = Blocks(fine, self.topology, self.create_function, self.compile)
        self.cells = NestedCells(self.topology)
        self.tags = Tags(fine, cell_tags, facet_tags)
        self._indicators: dict[int, fem.Function] = {}
        self._watch = Watch([SimpleNamespace(name="meshes", inputs=[self.coarse, self.fine])])
        self._by_degree = {1: self}

    def with_degree(self, degree: int) -> "NestedMeshes":
        """Return the same meshes with elements of a degree; always the same object."""
        if degree not in self._by_degree:
            other = self._by_degree[degree] = copy.copy(self)
            other.topology = self.topology.with_degree(degree)
            other.template = other.topology.template
            other.blocks = Blocks(self.fine, other.topology, self.create_function, self.compile)
            other.cells = NestedCells(other.topology)
        return self._by_degree[degree]

    @functools.cached_property
    def parents(self) -> Ints:
        """The own coarse cell that holds each fine cell. Not collective."""
        parents = np.empty(self.children.size, np.int32)
        parents[self.children] = np.arange(len(self.children))[:, None]
        return parents

    def coordinates(self, cells: Ints, points: Floats) -> Floats:
        """Map reference points into fine cells; shape (*cells.shape, points, 3). Not collective."""
        geometry = self.fine.geometry
        return self.template.hats_at(points) @ geometry.x[geometry.dofmaps[0][cells]]

    def place(self, cell: Ints, point: Floats) -> list[float]:
        """Return a reference point of a fine cell as a message shows it. Not collective."""
        x = self.coordinates(cell, point[None])[0, : self.template.dim]
        return [float(f"{each:.9g}") for each in x]

    def check_unmoved(self, *, glance: bool = False) -> None:
        """Refuse meshes whose points have moved, as all that we hold of them would be stale.

        A glance looks at a sample of the points, so its cost does not grow with the meshes.
        """
        if self._watch.changed(self.comm, glance=glance):
            raise ValueError(
                "the points of meshes have moved since create_mesh_pair; move those of the coarse "
                "mesh first, and then create the pair and the problem"
            )

    def cellwise_function(self, values: Floats, name: str) -> fem.Function:
        """Return the function on the coarse mesh with these values on the own cells."""
        function = self.create_function(self.coarse, self.template.element("DG", 0), name)
        function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
        function.x.scatter_forward()
        return function

    def indicator(self, tag: int) -> fem.Function:
        """Return the coarse function that is 1 on the cells with a tag; always the same object."""
        if tag not in self._indicators:
            values = (self.tags.of_own_cells == tag).astype(float)
            self._indicators[tag] = self.cellwise_function(values, f"tag_{tag}")
        return self._indicators[tag]

    def bind(self, form: ufl.Form, facets: Ints | None = None) -> fem.Form:
        """Compile a form on the fine mesh; ``facets`` are those of ``ds(LISTED)``."""
        return bind(self.compile(form), self.fine, facets=facets)
