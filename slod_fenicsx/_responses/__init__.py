"""A patch in, responses and rim fluxes out. Each backend is one module."""
