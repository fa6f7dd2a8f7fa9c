"""Reduced models that stand alone: from a few inputs to a few outputs, with gradients."""
