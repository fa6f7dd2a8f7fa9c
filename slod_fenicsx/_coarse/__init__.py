"""The coarse system, and the lifts that it completes."""
