"""The equation, frozen into the operator of each coarse cell."""
