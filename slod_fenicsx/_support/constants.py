"""Trying other values of a user's Constants."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import numpy.typing as npt
from dolfinx import fem


@contextmanager
def constants_at(
    constants: Sequence[fem.Constant], values: Iterable[npt.ArrayLike]
) -> Iterator[None]:
    """Give each Constant a value, which may be flattened, for the length of a block."""
    present = [each.value.copy() for each in constants]
    try:
        for each, value in zip(constants, values, strict=True):
            each.value = np.reshape(value, each.value.shape)
        yield
    finally:
        for each, value in zip(constants, present, strict=True):
            each.value = value
