"""A small dense linear system, its runs by BDF2, and their adjoints. No call is collective."""

from typing import NamedTuple

import numpy as np

from .._support.typing import Floats

# The most runs that go into a Gramian.
COMBINATIONS = 16


class System(NamedTuple):
    """M x′ + A x = B w − G w′ and y = C x + D w. G and D come from Dirichlet values.

    A signal has the shape (steps, entries, columns), with a column for each of several runs. With a
    ``dt`` of None the system is steady, and the steps are apart.
    """

    mass: Floats
    stiffness: Floats
    loads: Floats
    rate_loads: Floats
    outputs: Floats
    direct: Floats

    def run(self, w: Floats, dt: float | None) -> tuple[Floats, Floats]:
        """Return y and x after each step from rest."""
        x = _march(
            self.mass,
            self.stiffness,
            _times(self.loads, w) - _times(self.rate_loads, rates(w, dt)),
            dt,
        )
        return _times(self.outputs, x) + _times(self.direct, w), x

    def run_back(self, weights: Floats, dt: float | None) -> tuple[Floats, Floats]:
        """Return the derivative of Σ weights · y by w, and the adjoint state."""
        loads = _times(self.outputs.T, weights)
        z = _march(self.mass.T, self.stiffness.T, loads[::-1], dt, backward=True)[::-1]
        by_w = _times(self.loads.T, z) + _times(self.direct.T, weights)
        return by_w - rates(_times(self.rate_loads.T, z), dt, transposed=True), z

    def derivatives(self, w: Floats, weights: Floats, dt: float | None) -> tuple[Floats, "System"]:
        """Return those of Σ weights · y by w, and by each entry of the matrices."""
        x, (by_w, z) = self.run(w, dt)[1], self.run_back(weights, dt)
        pairs = (-z, rates(x, dt)), (-z, x), (z, w), (-z, rates(w, dt)), (weights, x), (weights, w)
        return by_w, System(*(np.tensordot(*pair, ((0, 2), (0, 2))) for pair in pairs))

    def respond(self, steps: int, dt: float | None) -> Floats:
        """Return the outputs after a unit pulse in each input, shape (steps, outputs, inputs)."""
        outputs, inputs = self.direct.shape
        pulse = np.zeros((steps, min(outputs, inputs), min(outputs, inputs)))
        pulse[0] = np.eye(pulse.shape[1])
        if inputs <= outputs:
            return self.run(pulse, dt)[0]
        return self.run_back(pulse[::-1], dt)[0][::-1].swapaxes(1, 2)

    def gramians(self, steps: int, dt: float | None) -> Floats:
        """Return Σ xxᵀ for a pulse in each input, and Σ zzᵀ for each output's adjoint.

        Each has the trace 1. Many inputs or outputs count by a few random combinations.
        """
        random, found = np.random.default_rng(0), []
        for count, run, step in zip(
            self.direct.shape[::-1], (self.run, self.run_back), (0, -1), strict=True
        ):
            pulse = np.zeros((steps, count, min(count, COMBINATIONS)))
            pulse[step] = np.linalg.qr(random.standard_normal(pulse.shape[1:]))[0]
            states = run(pulse, dt)[1]
            gram = np.tensordot(states, states, ((0, 2), (0, 2)))
            found.append(gram / (gram.trace() or 1))
        return np.array(found)

    def restricted(self, modes: Floats) -> "System":
        """Return Galerkin's system for x = modes · ξ."""
        mass, stiffness, loads, rate_loads = (modes.T @ each for each in self[:4])
        return System(
            mass @ modes, stiffness @ modes, loads, rate_loads, self.outputs @ modes, self.direct
        )

    def standard_form(self) -> tuple[Floats, ...]:
        """Return (A, B, C, D, E) with E ξ′ = A ξ + B w and y = C ξ + D w, for ξ = x + M⁻¹G w."""
        lag = np.linalg.lstsq(self.mass, self.rate_loads)[0]
        loads, direct = self.loads + self.stiffness @ lag, self.direct - self.outputs @ lag
        return -self.stiffness, loads, self.outputs, direct, self.mass


def rates(signal: Floats, dt: float | None, *, transposed: bool = False) -> Floats:
    """Return a signal's rates of change by BDF2 after a step of Euler, or that map's transpose."""
    if dt is None:
        return np.zeros(signal.shape)
    found = 1.5 * signal
    found[:1] = signal[:1]
    later, earlier = (found[::-1], signal[::-1]) if transposed else (found, signal)
    later[1:] -= 2 * earlier[:-1]
    later[2:] += earlier[:-2] / 2
    return found / dt


def _march(
    mass: Floats, stiffness: Floats, loads: Floats, dt: float | None, *, backward: bool = False
) -> Floats:
    """Solve M · rates(x) + A x = loads. Going ``backward``, Euler's step is the last."""
    steps, size, columns = loads.shape
    flat = loads.swapaxes(0, 1).reshape(size, steps * columns)
    if dt is None:
        return np.linalg.solve(stiffness, flat).reshape(size, steps, columns).swapaxes(0, 1)
    solved = np.linalg.solve(1.5 / dt * mass + stiffness, np.hstack([mass / dt, flat]))
    memory, x = solved[:, :size].copy(), np.zeros((steps + 2, size, columns))
    x[2:] = solved[:, size:].reshape(size, steps, columns).swapaxes(0, 1)
    for step in range(steps):
        past = 2 * x[step + 1] - x[step] / 2
        if step == (steps - 1) * backward:
            x[step + 2] = np.linalg.solve(mass / dt + stiffness, loads[step] + mass @ past / dt)
        else:
            x[step + 2] += memory @ past
    return x[2:]


def _times(matrix: Floats, signal: Floats) -> Floats:
    return np.tensordot(matrix, signal, (1, 1)).swapaxes(0, 1)


def balanced_modes(gramians: Floats, mass: Floats) -> Floats:
    """Return orthonormal columns, in the order in which they matter from inputs to outputs.

    They span the balanced modes and their adjoints in turn (Rowley, 2005). With both, Galerkin's
    method is as accurate as balanced truncation, and keeps a dissipative system so.
    """
    values, vectors = np.linalg.eigh(gramians)
    reached, seen = vectors * np.sqrt(np.abs(values))[:, None]
    left, _, right = np.linalg.svd(seen.T @ mass @ reached)
    pairs = np.stack([reached @ right.T, seen @ left], axis=2)
    return np.linalg.qr(pairs.reshape(len(mass), 2 * len(mass))[:, : len(mass)])[0]
