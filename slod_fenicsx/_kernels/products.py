"""Products with many small matrices that are rows of one table."""

import math

import numpy as np

from .._support.typing import Floats, Ints
from .compiler import call


def multiply_each(table: Floats, rows: Ints, vectors: Floats, *, columns: int = 0) -> Floats:
    """Return table[rows[i]] @ vectors[i] for each i. Short vectors are padded with zeros.

    With a number of ``columns``, take the transposes of that many of the first ones.
    """
    (_, height, stride), (count, width, *more) = table.shape, vectors.shape
    products = np.empty((count, columns or height, *more))
    rows = np.ascontiguousarray(rows, np.int64)
    sizes, vectors = (count, height, columns or width, stride), np.ascontiguousarray(vectors)
    call("multiply_each", *sizes, table, rows, math.prod(more), columns > 0, vectors, products)
    return products
