"""The two-level iteration, which meets any tolerance and measures errors."""
