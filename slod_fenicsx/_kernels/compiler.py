"""Compiling the kernels at their first use, as FFCx does its own, and into the same cache."""

import ctypes
import functools
import hashlib
import importlib.util
import os
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

import cffi
import numpy as np
from dolfinx import jit
from scipy.linalg import cython_blas

SOURCES = ("kernels.h", "dense.c", "planning.c", "dissection.c", "elements.c")
FLAGS = ["-O3", "-g0"]
POINTERS = {np.dtype(np.float64): "double[]", np.dtype(np.int32): "int[]"}
POINTERS |= {np.dtype(np.int64): "int64_t[]", np.dtype(bool): "_Bool[]"}


@functools.cache
def load_kernels() -> Any:
    """Return the compiled module, with its ``lib`` and ``ffi``. Not collective."""
    texts = [Path(__file__).with_name(name).read_text() for name in SOURCES]
    name = "slod_kernels_" + hashlib.sha1(repr([texts, FLAGS]).encode()).hexdigest()[:16]
    path = jit.get_options()["cache_dir"] / (name + sysconfig.get_config_var("EXT_SUFFIX"))
    if not path.exists():
        _compile(name, texts, path)
    specification: Any = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(specification)
    module.lib.dgemm = module.ffi.cast("void *", _address(cython_blas, "dgemm"))
    return module


def pointer(array: np.ndarray) -> Any:
    """Return a pointer to a contiguous array, which keeps the array alive."""
    if not array.flags.c_contiguous:
        raise ValueError(f"a kernel got an array with the strides {array.strides}")
    return load_kernels().ffi.from_buffer(POINTERS[array.dtype], array)


def call(name: str, *arguments: Any) -> Any:
    """Call a kernel, with arrays in the place of pointers."""
    converted = [pointer(each) if isinstance(each, np.ndarray) else each for each in arguments]
    return getattr(load_kernels().lib, name)(*converted)


def _compile(name: str, texts: list[str], path: Path) -> None:
    """Build in a folder of its own and rename, so that racing processes do no harm."""
    builder = cffi.FFI()
    builder.cdef(texts[0])
    builder.set_source(name, "#include <stdint.h>\n" + "\n".join(texts), extra_compile_args=FLAGS)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        os.replace(builder.compile(tmpdir=folder), path)


def _address(library: Any, routine: str) -> int:
    """Return where one of the routines is that SciPy exports to Cython."""
    capsule, api, python = library.__pyx_capi__[routine], ctypes.pythonapi, ctypes.py_object
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, python)(("PyCapsule_GetName", api))
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, python, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return get(capsule, get_name(capsule))
