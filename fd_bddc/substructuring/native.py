"""Compiles and calls the C++ in ``kernels/``."""

import ctypes
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load
from scipy.linalg import cython_blas

_SOURCES = Path(__file__).with_name("kernels")
# PyOP2's -ffast-math would remove the checks for NaN.
_FLAGS = ("-std=c++17", "-O3", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=fast",
          "-fopenmp-simd", "-Wno-psabi")
_TYPES = {"i": np.int32, "u": np.int32, "f": np.float64, "b": np.bool_}


@cache
def _source() -> str:
    """A translation unit whose text, the key of PyOP2's cache, changes with any kernel."""
    digest = hashlib.sha256(b"".join(p.read_bytes() for p in sorted(_SOURCES.iterdir())))
    return f'// {digest.hexdigest()}\n#include "library.cpp"\n'


def _dgemm() -> ctypes.c_void_p:
    """The address of dgemm in SciPy's BLAS."""
    capsule = cython_blas.__pyx_capi__["dgemm"]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.c_void_p(pointer(capsule, name(capsule)))


class Kernels:
    """The functions of ``kernels/library.cpp`` as methods. Creating one is collective.

    Arrays are passed as contiguous int32, float64 or bool. Others are converted, so an array
    that a function writes to must have that form already.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._library = load(_source(), "cpp", cppargs=(*_FLAGS, f"-I{_SOURCES}"), comm=comm)
        self._library.use_dgemm(_dgemm())

    def __getattr__(self, name: str) -> Callable[..., int]:
        function = getattr(self._library, name)

        def call(*arguments: Any) -> int:
            converted: list[Any] = [np.ascontiguousarray(a, _TYPES[a.dtype.kind])
                                    if isinstance(a, np.ndarray) else a for a in arguments]
            return function(*(ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray) else a
                              for a in converted))

        return call
