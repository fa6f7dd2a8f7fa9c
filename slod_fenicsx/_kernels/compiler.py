"""Compiling the kernels at their first use, as FFCx does its own, and into the same cache."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import numpy as np
from dolfinx import jit
from scipy.linalg import cython_blas

from .._support.exceptions import SLODError
from .._support.parallel import shared_errors

HEADER = "kernels.h"
SOURCES = ("dense.c", "planning.c", "dissection.c", "frontal.c", "products.c", "elements.c")
# Python's own flags let integers wrap, under which GCC does not vectorize loops over an int.
FLAGS = ["-O3", "-g0", "-fno-wrapv"]
POINTERS = {np.dtype(np.float64): "double[]", np.dtype(np.int32): "int[]"}
POINTERS |= {np.dtype(np.int64): "int64_t[]", np.dtype(bool): "_Bool[]"}

# What else decides the machine code, in Python's configuration or in the environment.
BUILD_VARIABLES = ("CC", "CFLAGS", "CPPFLAGS", "LDSHARED", "LDFLAGS", "SOABI")
CPU_INFO = Path("/proc/cpuinfo")


def prepare_kernels(comm: MPI.Comm) -> None:
    """Load the kernels on all ranks. The first compiles them, if need be. Collective."""
    for is_my_turn in comm.rank == 0, comm.rank > 0:
        with shared_errors(comm):
            if is_my_turn:
                load_kernels()


@functools.cache
def load_kernels() -> Any:
    """Return the compiled module, with its ``lib`` and ``ffi``. Not collective."""
    signature, address = _find_routine("dgemm")
    header, *texts = (Path(__file__).with_name(name).read_text() for name in (HEADER, *SOURCES))
    types = header[: header.index("/* The functions.")]
    code = "\n".join(
        ["#include <stdint.h>", f"typedef {_blas_integer(signature)} BlasInt;", types, *texts]
    )
    build = [(sysconfig.get_config_var(each), os.environ.get(each)) for each in BUILD_VARIABLES]
    key = repr([header, code, FLAGS, build, platform.machine(), _processor()])
    name = "slod_kernels_" + hashlib.sha1(key.encode()).hexdigest()[:16]
    path = Path(jit.get_options()["cache_dir"], name + sysconfig.get_config_var("EXT_SUFFIX"))
    if not os.path.exists(path):
        _compile(name, header, code, path)
    try:
        specification: Any = importlib.util.spec_from_file_location(name, path)
        module = importlib.util.module_from_spec(specification)
    except ImportError as error:
        raise SLODError(
            f"cannot load the compiled kernels: {error}. Delete {path}, or set XDG_CACHE_HOME to a "
            "folder from which programs may run"
        ) from error
    module.lib.use_gemm(address)
    return module


def pointer(array: np.ndarray) -> Any:
    """Return a pointer to a contiguous array, which keeps the array alive. Any other is refused."""
    return load_kernels().ffi.from_buffer(POINTERS[array.dtype], array)


def call(name: str, *arguments: Any) -> Any:
    """Call a kernel, with arrays in the place of pointers."""
    converted = [pointer(each) if isinstance(each, np.ndarray) else each for each in arguments]
    return getattr(load_kernels().lib, name)(*converted)


def _processor() -> str:
    """Describe the instructions at hand, which a flag such as -march=native builds in."""
    try:
        lines = CPU_INFO.read_text().splitlines()
    except OSError:
        return platform.processor()
    return next((each for each in lines if each.startswith(("flags", "Features", "cpu\t"))), "")


def _compile(name: str, header: str, code: str, path: Path) -> None:
    """Build in a folder of its own, and publish only if no other process has done so."""
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC")
    if not shutil.which(shlex.split(compiler)[0]):
        raise SLODError(
            f"found no C compiler {compiler!r}, which slod_fenicsx and FFCx need at run time. "
            "Install one, or name yours in the environment variable CC"
        )
    builder = cffi.FFI()
    builder.cdef(header)
    builder.set_source(name, code, extra_compile_args=FLAGS)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            _publish(builder.compile(tmpdir=folder), path)
    except OSError as error:
        raise SLODError(
            f"cannot write the compiled kernels to {path.parent}: {error.strerror or error}. Set "
            "XDG_CACHE_HOME to a folder that you can write to"
        ) from error
    except cffi.VerificationError as error:
        raise SLODError(
            f"the C compiler {compiler!r} failed on the kernels: {error}. Check CC and CFLAGS, and "
            "that Python's headers are installed"
        ) from error


def _publish(library: str, path: Path) -> None:
    """Never replace a library: on NFS, that takes it from under the nodes that have loaded it."""
    try:
        with contextlib.suppress(FileExistsError):
            os.link(library, path)
    except OSError:  # Some file systems have no hard links.
        if not path.exists():
            os.replace(library, path)


def _find_routine(name: str) -> tuple[str, int]:
    """Return the C signature and the address of a BLAS routine that SciPy exports to Cython."""
    capsule, api, python = cython_blas.__pyx_capi__[name], ctypes.pythonapi, ctypes.py_object
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, python)(("PyCapsule_GetName", api))
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, python, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return get_name(capsule).decode(), get(capsule, get_name(capsule))


def _blas_integer(signature: str) -> str:
    """Return the C type of the sizes that dgemm takes."""
    kind = signature.split(",")[2].strip(" *")
    if kind == "int":
        return kind
    if "int64" in kind or kind == "long long":
        return "int64_t"
    if size_of := getattr(cython_blas, "_blas_int_size", None):
        return f"int{8 * size_of()}_t"
    raise SLODError(
        f"SciPy's BLAS takes sizes of the type {kind!r}, which may have 32 or 64 bits. Install a "
        "SciPy whose Cython BLAS has plain 32-bit integers"
    )
