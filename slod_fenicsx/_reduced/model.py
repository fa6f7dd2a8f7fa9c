"""The reduced model that a user runs, and its file. docs/output.md describes the format."""

import os
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from .._accuracy.verdict import judge
from .._files.hdf5 import check_format, open_tables, read_group, read_header, write_tables
from .._parameters.parameters import are_inside
from .._support.checks import as_path, as_real_array, check_finite, describe
from .._support.exceptions import AccuracyWarning, SLODError
from .._support.parallel import single_threaded
from .._support.typing import Floats
from .family import Family
from .system import System

FORMAT, VERSION, KIND = "slod_fenicsx.model", 1, "reduced model"


class ReducedModel:
    """A small linear model from inputs w to outputs y; ``space.reduce`` makes one.

    It needs no mesh, pickles, and is whole on every rank. No call is collective. ``mu`` is a flat
    array in the order of ``parameters``, and may be left out only if there are none.

    Attributes:
        order: The number of its states.
        error: Its outputs' largest relative error on values and inputs that were held back.

    Example:
        >>> model = space.reduce([1], points=[(0.5, 0.5)], parameters={eps: (0.03, 0.1)})
        >>> model.solve([2.0], mu=[0.04]).shape
        (1,)
    """

    def __init__(
        self, family: Family, error: float, dt: float | None, steps: float, *, is_settled: bool
    ) -> None:
        self._family, self._dt, self._steps, self._is_settled = family, dt, steps, is_settled
        self.order, self.error = family.tables[0].shape[1], float(error)
        self._outputs, self._inputs = System(*family.tables).direct.shape[1:]

    def __repr__(self) -> str:
        return (
            f"<reduced model of order {self.order}, with {self._inputs} inputs and "
            f"{self._outputs} outputs, dt={self._dt}, ranges={self._family.box.T.tolist()}, "
            f"error={self.error:.1e}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_tables, self._describe()

    @single_threaded()
    def solve(self, w: npt.ArrayLike, mu: npt.ArrayLike | None = None) -> Floats:
        """Return the steady outputs, for w of shape (inputs,)."""
        signal, _ = self._read_inputs(w, axes=1)
        return self._call(System.run, mu, signal, None)[0][0, :, 0]

    @single_threaded()
    def simulate(self, w: npt.ArrayLike, mu: npt.ArrayLike | None = None) -> Floats:
        """Return the outputs after each step from rest, by BDF2; shape (steps, outputs).

        Row k of w holds the inputs at the end of step k, so its shape is (steps, inputs).
        """
        return self._call(System.run, mu, *self._read_inputs(w, axes=2))[0][..., 0].copy()

    @single_threaded()
    def gradient(
        self, w: npt.ArrayLike, weights: npt.ArrayLike, mu: npt.ArrayLike | None = None
    ) -> tuple[Floats, Floats]:
        """Return the derivatives of Σ weights · y by w and by mu, which are exact for the model.

        If w has one axis, y is that of `solve`, and else that of `simulate`. The weights have y's
        shape. The discrete adjoint gives all derivatives, at the cost of about two runs.
        """
        axes = 1 if as_real_array("w", w).ndim == 1 else 2
        signal, dt = self._read_inputs(w, axes)
        weights = _read("weights", weights, (len(signal), self._outputs)[-axes:])
        by_w, by_entries = self._call(
            System.derivatives, mu, signal, weights.reshape(-1, self._outputs, 1), dt
        )
        return by_w.reshape(np.shape(w)).copy(), self._family.chain(self._read_mu(mu), by_entries)

    def matrices(self, mu: npt.ArrayLike | None = None) -> tuple[Floats, ...]:
        """Return dense (A, B, C, D, E), with E x′ = A x + B w and y = C x + D w.

        They hold for the runs that the model was made for, or for its steady state.
        """
        return self._call(System.standard_form, mu)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to an HDF5 file for `load_model`; a failure leaves an old file whole."""
        write_tables(MPI.COMM_SELF, path, *self._describe(), {})

    def _describe(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header = {"format": FORMAT, "version": VERSION, "error": self.error, "dt": self._dt or 0.0}
        header |= {"steps": self._steps, "is_settled": self._is_settled}
        box, is_logarithmic, knots, degrees, *parts = self._family
        tables = {"box": box, "knots": knots, "degrees": degrees}
        tables["is_logarithmic"] = is_logarithmic.astype(np.int8)
        for name, mixture, table in zip(System._fields, *parts, strict=True):
            tables |= {name: table, f"{name}_mixture": mixture}
        return header, tables

    def _call(self, method: Any, mu: Any, *arguments: Any) -> Any:
        try:
            return method(self._family.at(values := self._read_mu(mu)), *arguments)
        except np.linalg.LinAlgError:
            raise SLODError(f"the model is singular at mu={values.tolist()}") from None

    def _read_mu(self, mu: Any) -> Floats:
        box, is_logarithmic, *_ = self._family
        if mu is None and box.size:
            raise ValueError(
                f"mu must have a value for each of {box.shape[1]} parameters, got None"
            )
        values = np.atleast_1d(as_real_array("mu", () if mu is None else mu))
        values = _read("mu", values, box.shape[1:])
        for place in np.flatnonzero(~are_inside(values, box, is_logarithmic)):
            raise ValueError(
                f"mu[{place}] must be in its range from {box[0, place]:g} to {box[1, place]:g}, "
                f"got {values[place]:.10g}. Reduce the space for a wider range"
            )
        return values

    def _read_inputs(self, w: Any, axes: int) -> tuple[Floats, float | None]:
        """Return w as a signal, and the step; and warn of a use that was not measured."""
        given = as_real_array("w", w)
        if given.ndim != axes or given.shape[-1] != self._inputs or not given.size:
            shape = f"(steps, {self._inputs})" if axes == 2 else f"({self._inputs},)"
            raise ValueError(f"w must have the shape {shape}, got {given.shape}: {describe(w)}")
        check_finite("w", given)
        steps = len(signal := given.reshape(-1, self._inputs, 1))
        if axes == 2 and self._dt is None:
            raise ValueError(
                f"w must have one axis, as the model is steady, got the shape {given.shape}. For "
                "runs, give reduce dt and steps"
            )
        if steps > self._steps or (axes == 1 and not self._is_settled):
            use = "a steady state" if axes == 1 else f"the {steps} steps of w"
            message = (
                f"the model was made for {self._steps:.0f} steps, and its error for {use} is not "
                f"known. Reduce the space with {'no dt' if axes == 1 else 'more steps'}"
            )
            judge(MPI.COMM_SELF, np.inf, lambda *_: AccuracyWarning(message))
        return signal, self._dt if axes == 2 else None


def load_model(path: str | os.PathLike[str]) -> ReducedModel:
    """Return the model that ``model.save`` wrote. It needs no problem, and is not collective.

    Raises:
        ValueError: If the file is damaged, holds something else, or has a newer format.

    Example:
        >>> space.reduce([1], points=[(0.5, 0.5)]).save("model.h5")
        >>> slod.load_model("model.h5").solve([1.0]).shape
        (1,)
    """
    with open_tables(checked := as_path("path", path), KIND) as file:
        check_format(checked, header := read_header(file), FORMAT, VERSION, KIND)
        return _from_tables(header, read_group(file))


def _from_tables(header: dict[str, Any], tables: dict[str, Any]) -> ReducedModel:
    """Pickles name this function, so it must keep its name and its place."""
    family = Family(
        tables["box"],
        tables["is_logarithmic"].astype(bool),
        tables["knots"],
        tables["degrees"],
        tuple(tables[f"{name}_mixture"] for name in System._fields),
        tuple(tables[name] for name in System._fields),
    )
    dt, steps = header["dt"] or None, header["steps"]
    return ReducedModel(family, header["error"], dt, steps, is_settled=header["is_settled"])


def _read(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    if (array := as_real_array(name, value)).shape != shape:
        raise ValueError(
            f"{name} must have the shape {shape}, got {array.shape}: {describe(value)}"
        )
    check_finite(name, array)
    return array
