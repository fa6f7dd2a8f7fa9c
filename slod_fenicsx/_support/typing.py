"""Short names for the array types."""

from typing import Any

import numpy as np
import numpy.typing as npt

Floats = npt.NDArray[np.float64]
Ints = npt.NDArray[np.integer[Any]]
Bools = npt.NDArray[np.bool_]

# A number, tuple, Constant, Function, UFL expression or NumPy function of x.
Value = Any
