"""Grouping and batching of arrays."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy.linalg import lapack

from .typing import Floats, Ints

# Doubles in one batch: enough to hide Python's overhead, few enough to stay in the cache.
BATCH_SIZE = 2**19

# Coordinates and coefficients that agree to this fraction, a thousand roundings, are the same.
SAME_DATA = 2.0**-42


def groups(labels: Ints) -> list[Ints]:
    """Return the positions of each distinct label, by rising label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def batches(items: Ints, item_size: int) -> Iterator[Ints]:
    """Cut items, each of which stands for ``item_size`` doubles, into batches."""
    step = max(1, BATCH_SIZE // max(1, item_size))
    for start in range(0, len(items), step):
        yield items[start : start + step]


def halve(points: Floats) -> list[Ints]:
    """Return the positions of the points on either side of a cut across their longest extent."""
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    return np.array_split(order, 2)


def permutation(swaps: Ints, height: int) -> Ints:
    """Return the order in which the swaps of LAPACK's LU leave the rows."""
    return lapack.dlaswp(np.arange(height, dtype=float)[:, None], swaps)[:, 0].astype(int)


def number_distinct(labels: npt.NDArray[Any]) -> tuple[Ints, Ints]:
    """Return the first position of each distinct label or row, and each label's number."""
    _, first, numbers = np.unique(labels, axis=0, return_index=True, return_inverse=True)
    return first, numbers.reshape(-1)


def random_signs(seed: int, *shape: int) -> Floats:
    """Return an array of ±1, from the one stream that every version of NumPy keeps."""
    return 2.0 * (np.random.PCG64(seed).random_raw(shape) >> np.uint64(63)) - 1


def lengths(columns: Floats) -> Floats:
    """Return the Euclidean norms along the first axis, whose squares may underflow or overflow."""
    return np.hypot.reduce(columns, axis=0, initial=0)


def cofactors(rows: list[Floats]) -> list[Floats]:
    """Return the cofactors of many small matrices, given their rows as arrays (dim, ...)."""
    if len(rows) == 1:
        return [np.ones_like(rows[0])]
    if len(rows) == 2:
        return [np.array([rows[1][1], -rows[1][0]]), np.array([-rows[0][1], rows[0][0]])]
    return [np.cross(rows[i - 2], rows[i - 1], axis=0) for i in range(3)]


def digest(*arrays: npt.NDArray[Any]) -> int:
    """Hash arrays to a 64-bit integer that is the same in every process."""
    # Processors compute this hash in hardware.
    state = hashlib.sha1(usedforsecurity=False)
    for array in arrays:
        state.update(array.tobytes())
    return int.from_bytes(state.digest()[:8], signed=True)


def digest_up_to_rounding(values: Floats) -> int:
    """Hash an array so that arrays which differ by rounding nearly always collide.

    Each row has a scale of its own, so a penalty in one hides nothing in another. A row is a fine
    cell's samples, which its element matrix adds up, or a point; in a flat array it is one number.
    Each column of a tensor has its own scale too.
    """
    if len(values) == 1:
        values = values.ravel()
    if values.ndim == 1:
        places = np.flatnonzero(values != 0)
        return digest(_round_columns(values[None, places]), places)
    # NumPy is much quicker at a maximum over the first axis than over a short last one.
    transposed = values.reshape(len(values), -1).T.copy()
    scales = len(values) * (values.shape[3] if values.ndim > 3 else 1)
    return digest(_round_columns(transposed.reshape(-1, scales)))


def _round_columns(values: Floats) -> Floats:
    """Add to each column, in place, a number so large that only its significant bits survive."""
    # The odd factor keeps powers of two, which are common, away from a jump of the exponent.
    _, exponents = np.frexp(1.2345 * np.abs(values).max(axis=0))
    values += np.ldexp(1.5 * SAME_DATA / np.finfo(float).eps, exponents)
    return values
