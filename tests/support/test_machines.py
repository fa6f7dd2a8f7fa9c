"""What other machines do differently: their BLAS, compiler, PETSc and file system."""

import ctypes
import functools
import shutil
import subprocess
import sys

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, jit, mesh

import slod_fenicsx as slod
from slod_fenicsx._coarse import solver
from slod_fenicsx._equation import fine_solve
from slod_fenicsx._kernels import compiler, dissection
from slod_fenicsx._support import linear

from helpers import (
    WORLD,
    create_cells,
    create_pair,
    create_problem,
    relative_error,
    run_python,
)
from stepping_helpers import small_space

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs ELF libraries")


@on_linux
def test_the_kernels_export_nothing_but_their_module():
    listing = subprocess.check_output(
        [shutil.which("nm"), "-D", "--defined-only", compiler.load_kernels().__file__], text=True
    )
    names = [line.split()[-1] for line in listing.splitlines()]
    assert [name[:19] for name in names if not name.startswith("_")] == ["PyInit_slod_kernels"]


@pytest.fixture
def cold(folder, monkeypatch):
    """An empty cache, which is this fixture's value."""
    options = jit.get_options() | {"cache_dir": folder / "cache"}
    monkeypatch.setattr(jit, "get_options", lambda *_: options)
    monkeypatch.setattr(compiler, "load_kernels", compiler.load_kernels.__wrapped__)
    return folder / "cache"


@pytest.mark.parallel
def test_one_rank_compiles_once_for_each_set_of_flags(cold, monkeypatch):
    compiled, original = [], compiler._compile
    monkeypatch.setattr(compiler, "FLAGS", ["-O0"])
    monkeypatch.setattr(compiler, "_compile", lambda *each: compiled.append(original(*each)))
    for flags in "-DFIRST", "-DFIRST", "-DSECOND":
        monkeypatch.setenv("CFLAGS", flags)
        compiler.prepare_kernels(WORLD)
    assert len(compiled) == (2 if WORLD.rank == 0 else 0)
    assert len(list(cold.iterdir())) == 2


def test_a_library_is_never_replaced(tmp_path):
    for name in "first", "second":
        (tmp_path / name).write_text(name)
        compiler._publish(str(tmp_path / name), tmp_path / "library")
    assert (tmp_path / "library").read_text() == "first"


@pytest.mark.parallel
def test_no_compiler_and_no_place_to_write_are_named_on_every_rank(cold, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("CC", "no-such-compiler")
        with pytest.raises(slod.SLODError, match="found no C compiler 'no-such-compiler'"):
            compiler.prepare_kernels(WORLD)
    cold.touch()
    WORLD.barrier()
    with pytest.raises(slod.SLODError, match=r"cannot write .*XDG_CACHE_HOME"):
        compiler.prepare_kernels(WORLD)


def test_the_kernels_follow_a_blas_with_64_bit_integers(cold, monkeypatch):
    sizes = []

    @ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)
    def dgemm(*arguments):
        sizes.extend(ctypes.c_int64.from_address(arguments[i]).value for i in (2, 3, 4, 7, 9, 12))

    found = "void (char *, char *, int64_t *)", ctypes.cast(dgemm, ctypes.c_void_p).value
    monkeypatch.setattr(compiler, "FLAGS", ["-O0"])
    monkeypatch.setattr(compiler, "_find_routine", lambda _: found)
    module = compiler.load_kernels()
    monkeypatch.setattr(compiler, "load_kernels", lambda: module)
    monkeypatch.setattr(dissection, "load_kernels", lambda: module)
    kept = np.array([True, False, True])
    plan = dissection.Dissection(
        np.array([[0, 1], [1, 2]]), np.eye(2), inner=~kept, kept=kept, leaf=2
    )
    plan.eliminate(
        np.eye(2)[None], np.zeros(2, np.int64), np.empty(0), np.zeros(2), dissection.Workspace()
    )
    assert 0 < min(sizes) <= max(sizes) <= 16


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:coarse_options")
@pytest.mark.parametrize(
    "options", [None, {}, {"ksp_type": "gmres", "pc_type": "asm", "ksp_rtol": 1e-10}]
)
def test_a_petsc_without_mumps(options, monkeypatch):
    problem = create_problem(create_pair(n=5))
    reference = problem.solve_fine(1)
    for module in solver, fine_solve:
        monkeypatch.setattr(
            module, "direct_options", functools.partial(linear.direct_options, has_mumps=False)
        )
    space = slod.create_space(problem, 1, degree=2, coarse_options=options)
    assert relative_error(problem, space.solve(1), reference) < 1e-3
    assert relative_error(problem, problem.solve_fine(1), reference) < 1e-10


@on_linux
@pytest.mark.slow
def test_a_file_system_with_no_locks(tmp_path):
    stub = b"#include <errno.h>\nint flock(int file, int operation) { errno = ENOLCK; return -1; }"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "stub.so"], input=stub, check=True
    )
    script = """import slod_fenicsx as slod
problem, _ = slod.create_example("constant_2d", 4, 8)
slod.create_space(problem).save("space.h5")
print(slod.load_space("space.h5", problem))"""
    assert "dimension 16" in run_python(
        "-c", script, cwd=tmp_path, LD_PRELOAD=str(tmp_path / "stub.so")
    )


@pytest.mark.parametrize("degree", [1, 2])
def test_a_coordinate_element_with_another_order_of_nodes(degree):
    kind = (
        basix.ElementFamily.P,
        basix.CellType.quadrilateral,
        degree,
        basix.LagrangeVariant.gll_warped,
    )
    element = basix.create_tp_element(*kind)
    nodes = np.vstack([element.points, element.points + np.array([1, 0])])
    points, cells = np.unique(nodes.round(9), axis=0, return_inverse=True)
    points[:, 1] += 0.1 * points[:, 0] ** 2
    blocked = basix.ufl.blocked_element(basix.ufl.wrap_element(element), shape=(2,))
    meshes = slod.create_mesh_pair(create_cells(points, cells.reshape(2, -1), blocked), 2)
    f = fem.Function(fem.functionspace(meshes.coarse, ("Lagrange", 1)))
    f.interpolate(lambda x: x[0])
    assert relative_error(create_problem(meshes), f, ufl.SpatialCoordinate(meshes.fine)[0]) < 1e-12


@pytest.mark.parallel
def test_derivatives_in_variables_and_tensor_algebra():
    space = small_space()
    problem, clock = space.problem, fem.Constant(space.problem.meshes.fine, 0.3)
    x = ufl.SpatialCoordinate(problem.meshes.fine)
    t = ufl.variable(clock)
    v = ufl.TestFunction(problem.function_space)
    plain = np.cos(0.3) * x[0]
    sources = [ufl.diff(ufl.sin(t) * x[0], t), ufl.det(ufl.as_matrix([[ufl.cos(t), 1], [0, x[0]]]))]
    for f in *sources, sources[0] * v * ufl.dx:
        steppers = [space.create_stepper(0.01) for _ in range(2)]
        for stepper, each in zip(steppers, (f, plain), strict=True):
            stepper.step(each)
        assert relative_error(problem, *(each.solution() for each in steppers)) < 1e-7
        assert relative_error(problem, space.solve(f), space.solve(plain)) < 1e-7
    assert slod.compute_errors(problem, sources[1], sources[0]).h1 < 1e-12


@pytest.mark.parametrize(("cell_type", "degree"), [("pyramid", 2), ("prism", 2)])
def test_vtk_reads_every_cell_that_is_written(cell_type, degree, tmp_path):
    points = basix.geometry(basix.CellType[cell_type])
    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(3,))
    domain = mesh.create_mesh(
        MPI.COMM_SELF, np.arange(len(points))[None], ufl.Mesh(element), points
    )
    u = fem.Function(fem.functionspace(domain, ("Lagrange", degree)))
    u.interpolate(lambda x: x[0] + x[2] ** 2)
    slod.write_vtk(tmp_path / "u.pvd", u)
    grid = pyvista.read(tmp_path / "u.pvd")[0]
    assert grid.GetCell(0).GetCellDimension() == 3
    assert grid["f"] == pytest.approx(grid.points[:, 0] + grid.points[:, 2] ** 2, abs=1e-12)


def test_another_processor_gets_kernels_of_its_own(monkeypatch, tmp_path):
    """A flag such as -march=native would build in instructions that the other one lacks."""
    names = []
    for flags in "sse2", "sse2 avx512f":
        (tmp_path / "cpuinfo").write_text(f"processor: 0\nflags: {flags}\n")
        monkeypatch.setattr(compiler, "CPU_INFO", tmp_path / "cpuinfo")
        monkeypatch.setattr(compiler, "_compile", lambda name, *_: names.append(name))
        with pytest.raises(slod.SLODError, match="cannot load"):
            compiler.load_kernels.__wrapped__()
    assert len(set(names)) == 2
