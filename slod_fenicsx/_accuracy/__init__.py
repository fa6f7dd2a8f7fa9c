"""From a residual to an error."""
