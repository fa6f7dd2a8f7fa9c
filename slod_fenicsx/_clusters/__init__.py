"""Clusters of the cells of any mesh, as coarse cells."""
