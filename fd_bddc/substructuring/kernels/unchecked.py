"""Compiles and calls C++."""

import ctypes
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load

# PyOP2's -ffast-math would remove the checks for NaN.
_FLAGS = ("-std=c++17", "-O3", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=fast",
          "-fopenmp-simd", "-Wno-psabi")
_TYPES = {"i": np.int32, "u": np.int32, "f": np.float64, "b": np.bool_}


@cache
def _source(main: Path) -> str:
    """A translation unit whose text, the key of PyOP2's cache, changes with any header too."""
    files = [main, *sorted(main.parent.glob("*.hpp"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files))
    return f'// {digest.hexdigest()}\n#include "{main.name}"\n'


class Library:
    """The functions of a C++ file as methods. Creating one is collective.

    Arrays are passed as contiguous int32, float64 or bool. Others are converted, so an array
    that a function writes to must have that form already.
    """

    def __init__(self, main: Path, comm: MPI.Comm) -> None:
        self._library = load(_source(main), "cpp", cppargs=(*_FLAGS, f"-I{main.parent}"), comm=comm)

    def __getattr__(self, name: str) -> Callable[..., int]:
        function = getattr(self._library, name)

        def call(*arguments: Any) -> int:
            converted: list[Any] = [np.ascontiguousarray(a, _TYPES[a.dtype.kind])
                                    if isinstance(a, np.ndarray) else a for a in arguments]
            return function(*(ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray) else a
                              for a in converted))

        return call
