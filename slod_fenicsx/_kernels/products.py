"""Products with many small matrices that are rows of one table."""

import math

import numpy as np

from .._support.typing import Floats, Ints
from .compiler import call, load_kernels


def multiply_each(
    table: Floats, rows: Ints, vectors: Floats, *, columns: int = 0, sizes: Ints | None = None
) -> Floats:
    """Return table[rows[i]] @ vectors[i] for each i. Short vectors are padded with zeros.

    With a number of ``columns``, take the transposes of that many of the first ones. With
    ``sizes``, only so many rows and columns of each matrix count.
    """
    (_, height, stride), (count, width, *more) = table.shape, vectors.shape
    products = np.zeros((count, columns or height, *more))
    rows, vectors = np.ascontiguousarray(rows, np.int64), np.ascontiguousarray(vectors)
    used = load_kernels().ffi.NULL if sizes is None else sizes
    shape, k = (count, height, columns or width, stride), math.prod(more)
    call("multiply_each", *shape, table, rows, used, k, columns > 0, vectors, products)
    return products
