"""The three levels at which a relative difference counts as rounding."""

import math

# What rounding leaves of a short sum, such as an entry of a matrix or a coordinate.
ROUNDING = 1e-14

# What it leaves after a well-conditioned solve, or in a number that a user has computed.
NEGLIGIBLE = 1e-9

# What it leaves of a quantity whose square is computed, or after an ill-conditioned solve.
HALF_PRECISION = math.sqrt(ROUNDING)
