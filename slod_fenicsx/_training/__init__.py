"""Training: a few more sources on each cell, for parameters and for time."""
