"""Sizes that cannot fit are refused before any work, with the limit that they meet."""

import os
import resource

import numpy as np
import pytest

import slod_fenicsx as slod
from slod_fenicsx._support import memory

from helpers import WORLD
from limits import lowered_limit

pytestmark = pytest.mark.parallel

GIB = 2**30


@pytest.mark.parametrize("sizes", [(2048, 4096), (2**400, 2**401), (np.int32(2**20), 2**21)])
def test_an_example_is_refused_before_its_coarse_mesh_is_built(sizes):
    with pytest.raises(ValueError, match=rf"fine_cells={sizes[1]} gives .* GiB"):
        slod.create_example("constant_3d", *sizes)


@pytest.mark.parametrize(
    ("kind", "column", "name"), [(resource.RLIMIT_AS, 0, "-v"), (resource.RLIMIT_DATA, 5, "-d")]
)
def test_a_limit_on_one_process_counts_what_it_uses(kind, column, name):
    used = int((memory.PROCESS / "statm").read_text().split()[column]) * os.sysconf("SC_PAGE_SIZE")
    with lowered_limit(kind, used + GIB // 4, where=WORLD.rank == WORLD.size - 1):
        memory.check_memory(WORLD, GIB / 8, "", "")
        with pytest.raises(ValueError, match=rf"^n=1 is much; .*ulimit {name}.*; take less$"):
            memory.check_memory(WORLD, GIB / 3, "n=1 is much", "take less")
        with pytest.raises(ValueError, match=f"ulimit {name}"):
            slod.create_example("constant_2d", 16, 2048)


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("0::/", "memory.max"),
        ("5:cpu:/\n4:memory:/job/step\n0::/", "memory/job/step/memory.limit_in_bytes"),
        ("4:cpu,memory:/outside/the/container", "memory/memory.limit_in_bytes"),
    ],
)
def test_ranks_share_the_limit_of_their_container(membership, file, folder, monkeypatch):
    if WORLD.rank == 0:
        for name, text in ("cgroup", membership), ("job/step/memory.max", "max"), (file, GIB):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(f"{text}\n")
    WORLD.barrier()
    monkeypatch.setattr(memory, "PROCESS", folder)
    monkeypatch.setattr(memory, "CGROUPS", folder)
    assert min(each.size for each in memory._find_limits()) == GIB
    memory.check_memory(WORLD, 0.9 * GIB / WORLD.size, "", "")
    with pytest.raises(ValueError, match=r"container's limit \(memory\..*\) is 1 GiB"):
        memory.check_memory(WORLD, 1.1 * GIB / WORLD.size, "", "")


def test_absurd_layers_are_refused_at_once():
    problem = slod.create_example("constant_2d", 96, 192).problem
    with pytest.raises(ValueError, match=r"layers=1000 gives patches of 9216 cells"):
        slod.create_space(problem, 1000)
    space = slod.create_space(slod.create_example("constant_2d", 40, 320).problem, 1)
    used = int((memory.PROCESS / "statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    limit = lowered_limit(resource.RLIMIT_AS, used + GIB // 2)
    with limit, pytest.raises(ValueError, match=r"layers=1000 .*ulimit -v"):
        space.patch_eigenvalues(0, 1000)
