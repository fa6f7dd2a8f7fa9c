"""What the equation and users' values see of a mesh, with nested cells or with clusters."""

import functools
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh
from scipy import sparse

from .._interface.cells import Cells
from .._support.checks import as_real_array, check_finite, describe
from .._support.compat import Compiler, FunctionFactory, bind
from .._support.parallel import check_same, shared_errors
from .._support.typing import Bools, Floats, Ints
from .._support.watch import Watch
from .blocks import Blocks
from .template import Template

# Returns a value at some reference points of some fine cells.
Sampler = Callable[[Floats, Ints], Floats]


class Tags:
    """The tags that a user gave, each None if there are none.

    Attributes:
        coarse_cells: The cell tags as given.
        of_own_cells: The tag of each row of ``children`` that has one.
        first_cells: For each cell tag, in rising order, a cell for `Meshes.inner_point`.
        cover_all_cells: Whether every cell has a tag.
        facet_values: The facet tags of all ranks.
        fine_cells: The cell tags on the fine mesh.
        fine_facets: The facet tags on the fine mesh.
    """

    def __init__(self, count: int, cell_tags: mesh.MeshTags | None) -> None:
        self.coarse_cells, self.of_own_cells = cell_tags, np.zeros(count, np.int64)
        self.fine_cells: mesh.MeshTags | None = None
        self.fine_facets: mesh.MeshTags | None = None
        self.facet_values: list[int] | None = None
        self.first_cells: dict[int, int] = {}
        self.cover_all_cells = False
        if cell_tags is not None:
            own = cell_tags.indices < count
            self.of_own_cells[cell_tags.indices[own]] = cell_tags.values[own]


class Meshes(ABC):
    """A fine mesh with its coarse cells and its elements. All calls are collective.

    Attributes:
        maker: The function that users made it with.
        coarse: The coarse mesh, if there is one.
        template: The reference cell, refined as a coarse one is.
        children: The fine cells within each own cell on which users give values, as rows.
        cells: What the method sees of the coarse cells.
        element: The solution's element.
        shape: That of its values.
        has_ghosts: Whether the fine mesh has ghost cells.
        compile: Compiles forms for `bind`.
        create_function: Returns a zero function, given a mesh, an element and a name.
    """

    maker: str
    cells: Cells
    blocks: Blocks
    tags: Tags
    element: Any
    shape: tuple[int, ...] = ()
    has_ghosts = False

    def __init__(
        self, fine: mesh.Mesh, coarse: mesh.Mesh | None, template: Template, children: Ints
    ) -> None:
        self.fine, self.coarse, self.template, self.children = fine, coarse, template, children
        self.comm = (coarse or fine).comm
        self.compile, self.create_function = Compiler(self.comm), FunctionFactory()
        self._indicators: dict[int, fem.Function] = {}
        domains = [each for each in (coarse, fine) if each]
        self._watch = Watch([SimpleNamespace(name="meshes", inputs=domains)])

    @abstractmethod
    def with_degree(self, degree: int) -> "Meshes":
        """Return the same meshes with Lagrange elements of a degree; always the same object."""

    @abstractmethod
    def facets(self) -> "Facets":
        """Return the fine facets that can take a condition."""

    @abstractmethod
    def polynomials(self, degree: int) -> "Polynomials":
        """Return the polynomial sources up to a total degree."""

    @property
    @abstractmethod
    def highest_degree(self) -> int:
        """The highest degree whose loads the fine nodes tell apart; −1 if there is none."""

    @abstractmethod
    def check_degree(self, degree: int) -> None:
        """Refuse a degree above that. Not collective."""

    @abstractmethod
    def coordinates(self, cells: Ints, points: Floats) -> Floats:
        """Map reference points into fine cells; shape (*cells.shape, points, 3). Not collective."""

    @abstractmethod
    def inner_point(self, cell: int) -> Floats:
        """Return a point inside one of the `Tags.first_cells`, or for 0 any. Not collective."""

    @abstractmethod
    def longest_steps(self) -> Floats:
        """Return for each row of ``children`` a bound on the h of SUPG. Not collective."""

    @abstractmethod
    def cellwise_function(self, values: Floats, name: str) -> fem.Function:
        """Return the function with these values on the own coarse cells."""

    @abstractmethod
    def locate(self, name: str, points: Floats) -> Ints:
        """Return the coarse cell that holds each point of the argument ``name``."""

    @abstractmethod
    def point_rows(self, name: str, points: Floats) -> sparse.csr_array:
        """Return the rows that take flattened blocks to this rank's share of the point values.

        Each point has a row for each component.
        """

    @abstractmethod
    def interpolate(self, sample: Sampler) -> Floats:
        """Return the blocks of a value; where it jumps, a node takes the mean."""

    @functools.cached_property
    def parents(self) -> Ints:
        """The row of ``children`` that holds each fine cell. Not collective."""
        parents = np.empty(self.children.size, np.int32)
        parents[self.children] = np.arange(len(self.children))[:, None]
        return parents

    @property
    def jacobian_degree(self) -> int:
        """The polynomial degree of a fine cell's det J."""
        order, dim = self.fine.ufl_domain().ufl_coordinate_element().degree, self.template.dim
        return dim * (order - 1) if self.template.is_simplex else dim * order - 1

    def indicator(self, tag: int) -> fem.Function:
        """Return the function that is 1 on the cells with a tag; always the same object."""
        if tag not in self._indicators:
            self._indicators[tag] = self._piecewise(self.tags.of_own_cells == tag, f"tag_{tag}")
        return self._indicators[tag]

    def _piecewise(self, values: Floats | Bools, name: str) -> fem.Function:
        """Return the function that has one of these values for each row of ``children``."""
        element = self.template.element("DG", 0)
        function = self.create_function(self.coarse or self.fine, element, name)
        function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
        function.x.scatter_forward()
        return function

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
                f"the points of meshes have moved since {self.maker}; move those of your mesh "
                "first, and then create the pair and the problem"
            )

    def bind(self, form: ufl.Form, facets: Ints | None = None) -> fem.Form:
        """Compile a form on the fine mesh; ``facets`` are those of ``ds(LISTED)``."""
        return bind(self.compile(form), self.fine, facets=facets)


class Polynomials(ABC):
    """The polynomial sources on each coarse cell, up to a total degree.

    The first are 1 in each component, and all have the mean square 1. A polynomial source is given
    by its *moments*, its coefficients in them, as an array of shape (own cells, count).

    Attributes:
        count: How many there are on each cell.
        at_nodes: Their values, shape (own cells, nodes, count).
    """

    at_nodes: Floats

    def __init__(self, meshes: Meshes, degree: int) -> None:
        self.meshes, self.degree = meshes, degree
        self.count = meshes.cells.count_polynomials(degree)

    @abstractmethod
    def gram(self) -> Floats:
        """Return their L² products on every cell."""

    @abstractmethod
    def source_space(self) -> fem.FunctionSpace:
        """Return the space of just these polynomials. Collective."""

    @abstractmethod
    def as_function(self, moments: Floats, name: str) -> fem.Function:
        """Return the function with these moments. Collective."""

    @abstractmethod
    def moments_of(self, function: fem.Function) -> Floats | None:
        """Return a function's moments if it is of `source_space`, else None."""

    @abstractmethod
    def as_rows(self, moments: Floats) -> Floats:
        """Return moments as the rows that users have. Collective."""

    @abstractmethod
    def from_rows(self, rows: Floats) -> Floats:
        """Return the moments for columns of those, shape (own cells, count, k). Collective."""

    def check_values(self, values: npt.ArrayLike) -> Floats:
        """Check a user's polynomial sources, and return them as columns. Collective."""
        comm, coarse = self.meshes.comm, self.meshes.cells
        few, all_rows = len(coarse.own) * coarse.components, len(coarse.own) * self.count
        with shared_errors(comm):
            if isinstance(values, ufl.Form | ufl.classes.Expr) or callable(values):
                raise TypeError(
                    f"values must hold real numbers, got {describe(str(values))}; "
                    "space.project(f) gives those of a source"
                )
            array = as_real_array("values", values)
            if array.ndim not in (1, 2) or len(array) not in (few, all_rows):
                each = "component on each " * (coarse.components > 1)
                dofs = "for its dofs of source_space or " * bool(self.meshes.coarse)
                more = f", or {all_rows} rows {dofs}as from space.project" * (all_rows > few)
                raise ValueError(
                    f"values must have shape ({few},) or ({few}, k), with a row for each {each}"
                    f"coarse cell that rank {comm.rank} owns{more}; got shape {array.shape}"
                )
            check_finite("values", array)
        columns = array if array.ndim == 2 else array[:, None]
        check_same(comm, **{"the number of columns of values": columns.shape[1]})
        return columns

    def as_moments(self, columns: Floats, count: int) -> Floats:
        """Return their moments as columns, with zeros up to ``count`` on each cell. Collective."""
        cells, components = len(self.meshes.cells.own), self.meshes.cells.components
        if count == components:
            return columns
        moments = np.zeros((cells, count, columns.shape[1]))
        if len(columns) == cells * components:
            moments[:, :components] = columns.reshape(cells, components, columns.shape[1])
        else:
            moments[:, : self.count] = self.from_rows(columns)
        return moments.reshape(-1, columns.shape[1])


class Facets(ABC):
    """This rank's fine facets on the boundary and on tagged interior facets, once from each side.

    Attributes:
        cells: The row of ``children`` that holds each.
        pairs: Its fine cell, and its number in that cell.
        is_exterior: Whether it lies on the boundary.
    """

    _meshes: Meshes
    cells: Ints
    pairs: Ints
    is_exterior: Bools

    @abstractmethod
    def with_tags(self, tags: list[int]) -> Ints:
        """Return the facets that have any of these tags."""

    @abstractmethod
    def sum_at_nodes(self, facets: Ints, values: Floats | float) -> Floats:
        """Add up values at some facets' nodes over all ranks, on the skeleton. Collective."""

    def corners(self, facets: Ints) -> Floats:
        """Return the vertices of some facets, shape (facets, vertices, 3)."""
        geometry, template = self._meshes.fine.geometry, self._meshes.template
        cells, sides = self.pairs[facets].T
        return geometry.x[geometry.dofmaps[0][cells[:, None], template.facet_vertices[sides]]]

    def check_tags(self, name: str, where: Any) -> list[int]:
        """Return the tags that a ``where`` lists, and refuse any that the mesh lacks."""
        is_list = isinstance(where, tuple | list | set | range) or np.ndim(where) > 0
        tags = list(where) if is_list else [where]
        if not all(isinstance(tag, numbers.Integral) and not isinstance(tag, bool) for tag in tags):
            raise TypeError(f"{name} must be a facet tag or a function of x, got {describe(where)}")
        if (present := self._meshes.tags.facet_values) is None:
            raise ValueError(f"{name} is tag {where}, but {self._meshes.maker} got no facet_tags")
        for tag in tags:
            if tag not in present:
                raise ValueError(
                    f"{name} has the unknown tag {tag}; the facet tags present are {present}"
                )
        return list(dict.fromkeys(map(int, tags)))

    def marked_by(self, name: str, where: Any) -> Ints:
        """Return the boundary facets at all of whose vertices a function of x holds."""
        exterior = np.flatnonzero(self.is_exterior)
        return exterior[holds(name, where, self.corners(exterior))]


def holds(name: str, where: Any, points: Floats) -> Bools:
    """Tell for each row of points, shape (rows, points, dim), whether a function holds at all."""
    x = np.zeros((3, points.shape[0] * points.shape[1]))
    if x.size == 0:
        return np.zeros(len(points), bool)
    x[: points.shape[2]] = points.reshape(-1, points.shape[2]).T
    try:
        marked = np.asarray(where(x))
    except Exception as error:
        raise ValueError(
            f"{name} must take points x of shape (3, n), but raised {error!r}"
        ) from error
    if marked.dtype.kind not in "biu" or marked.shape not in ((), (x.shape[1],)):
        raise ValueError(
            f"{name} must return one boolean a point, got {marked.dtype} "
            f"of shape {marked.shape} for {x.shape[1]} points"
        )
    return np.broadcast_to(marked, x.shape[1]).reshape(points.shape[:2]).all(axis=1)
