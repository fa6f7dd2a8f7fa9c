"""Equations on clusters, which are known by their UFL forms."""
