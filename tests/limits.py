"""Real shortages of memory and of disk space, for the length of a block."""

import resource
from contextlib import contextmanager


@contextmanager
def lowered_limit(kind, size, where=True):
    """Lower a limit of this process. Python ignores SIGXFSZ, so a write past it just fails."""
    before = resource.getrlimit(kind)
    if where:
        resource.setrlimit(kind, (int(size), before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)
