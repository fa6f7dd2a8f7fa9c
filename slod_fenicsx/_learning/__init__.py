"""Bases that are learned from residuals, for runs and models that must meet a tolerance."""
