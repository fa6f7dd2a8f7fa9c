"""The choice of the basis' sources from the patches' singular vectors, with a module for a rule."""
