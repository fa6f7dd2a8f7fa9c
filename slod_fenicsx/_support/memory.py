"""How much memory this process may take."""

import os
from pathlib import Path


def machine_memory() -> int:
    """Return the bytes of memory that this machine, or the container on it, offers."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container_limit = Path("/sys/fs/cgroup/memory.max")
    if container_limit.exists() and (limit := container_limit.read_text().strip()).isdigit():
        return min(memory, int(limit))
    return memory
