"""The outputs that a user asks of a solution, as rows on the fine mesh."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy.typing as npt
from scipy import sparse

from .._meshes.nested import NestedMeshes
from .._support.parallel import check_same, shared_errors
from .._support.typing import Floats
from .._values.watch import Watch
from .linear_forms import LinearForm, as_points, point_rows


class Readings:
    """Point values and then linear forms. All calls are collective.

    Attributes:
        rows: They take this rank's flattened blocks to its share of the outputs.
    """

    def __init__(
        self, meshes: NestedMeshes, points: npt.ArrayLike | None, functionals: Sequence[Any]
    ) -> None:
        self._meshes = meshes
        with shared_errors(meshes.comm):
            places = as_points("points", points, meshes.template.dim)
            forms = functionals if isinstance(functionals, list | tuple) else [functionals]
            self._forms = [LinearForm("functionals", form, meshes) for form in forms]
            if len(places) + len(forms) == 0:
                raise ValueError("outputs need points or functionals, and got neither")
            self._point_rows = point_rows("points", places, meshes)
        check_same(meshes.comm, points=places.tolist(), functionals=len(forms))
        self._assemble()

    def __len__(self) -> int:
        return self.rows.shape[0]

    def loads(self) -> Iterator[Floats]:
        """Yield the blocks of each row."""
        for row in range(len(self)):
            yield self.rows[[row]].toarray().reshape(-1, self._meshes.template.num_nodes)

    def refresh(self, *, glance: bool = False) -> bool:
        """Follow the Constants and Functions in the forms, and tell whether any has changed."""
        has_changed = bool(self._forms and self._watch.changed(self._meshes.comm, glance=glance))
        if has_changed:
            self._assemble()
        return has_changed

    def _assemble(self) -> None:
        rows = [sparse.csr_array(form.assemble().reshape(1, -1)) for form in self._forms]
        self.rows = sparse.vstack([self._point_rows, *rows], format="csr")
        self._watch = Watch(self._forms)
