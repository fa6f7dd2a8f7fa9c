"""Time stepping, in a steady space or on the fine mesh."""
