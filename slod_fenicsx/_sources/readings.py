"""The outputs that a user asks of a solution, as rows on the fine mesh."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy.typing as npt
from scipy import sparse

from .._meshes.meshes import Meshes
from .._support.parallel import check_same, shared_errors
from .._support.recent import Recent
from .._support.watch import Watch
from .linear_forms import LinearForm, as_points

# Each output takes a row as long as the basis, and every rank locates all the points.
MOST_POINTS = 100_000


class Readings:
    """Point values and then linear forms. All calls are collective.

    Attributes:
        rows: They take this rank's flattened blocks to its share of the outputs.
    """

    def __init__(
        self, meshes: Meshes, points: npt.ArrayLike | None, functionals: Sequence[Any]
    ) -> None:
        self._meshes = meshes
        with shared_errors(meshes.comm):
            places = as_points("points", points, meshes.template.dim)
            forms = functionals if isinstance(functionals, list | tuple) else [functionals]
            self._forms = [LinearForm("functionals", form, meshes) for form in forms]
            if len(places) + len(forms) == 0:
                raise ValueError("outputs need points or functionals, and got neither")
            if len(places) > MOST_POINTS:
                raise ValueError(
                    f"points must hold at most {MOST_POINTS:,} points, got {len(places):,}; for "
                    "more, evaluate the solution's Function"
                )
        check_same(meshes.comm, points=places.tolist(), functionals=len(forms))
        self._point_rows = meshes.point_rows("points", places)
        self._reduced = Recent[Any]()
        self._assemble()

    def __len__(self) -> int:
        return self.rows.shape[0]

    def reduced[T](
        self, version: Hashable, reduce: Callable[[sparse.csr_array], T], *, glance: bool = True
    ) -> T:
        """Return ``reduce(rows)``, which is called again if a form or the version has changed."""
        rows = self.present(glance=glance)
        return self._reduced.get(version, lambda: reduce(rows))

    def present(self, *, glance: bool = True) -> sparse.csr_array:
        """Return the rows, assembled anew if a form has changed."""
        if self._forms and self._watch.changed(self._meshes.comm, glance=glance):
            self._assemble()
        return self.rows

    def _assemble(self) -> None:
        rows = [
            sparse.csr_array(form.assemble(self._meshes).reshape(1, -1)) for form in self._forms
        ]
        self.rows = sparse.vstack([self._point_rows, *rows], format="csr")
        self._watch = Watch(self._forms)
        self._reduced.clear()
