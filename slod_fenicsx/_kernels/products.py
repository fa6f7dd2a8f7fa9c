"""Products with many small matrices that are rows of one table."""

import numpy as np

from .._support.typing import Floats, Ints
from .compiler import call


def multiply_each(table: Floats, rows: Ints, vectors: Floats) -> Floats:
    """Return table[rows[i]] @ vectors[i] for each i. Short vectors are padded with zeros."""
    (_, height, stride), (count, width) = table.shape, vectors.shape
    products, rows = np.empty((count, height)), np.ascontiguousarray(rows, np.int64)
    call(
        "multiply_each",
        count,
        height,
        width,
        stride,
        table,
        rows,
        np.ascontiguousarray(vectors),
        products,
    )
    return products
