"""The local and coarse solvers, in C++."""

import ctypes
import re
from pathlib import Path
from types import ModuleType

import numpy as np
from mpi4py import MPI
from scipy.linalg import cython_blas, cython_lapack

from fd_bddc.common.arrays import Indices
from fd_bddc.native import Library

# The routines of direct/gemm.hpp, each with the types of its parameters, which are all pointers.
_ROUTINES = {"dgemm": "char char int int int double double int double int double double int",
             "dgesv": "int int double int int double int int",
             "dpotrf": "char int double int int",
             "dpotri": "char int double int int",
             "dsygv": "int char char int double int double int double double int int"}


def _address(module: ModuleType, name: str, parameters: str) -> Indices:
    """The address of one of SciPy's routines, as the bytes of an array, if it has these parameters.

    A SciPy with 64-bit integers would read beyond ours.
    """
    capsule = module.__pyx_capi__[name]
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    # Cython spells out SciPy's own name for a double.
    found = re.sub(r"\b__pyx_t_\w+_d\b", "double", signature.decode())
    expected = f"void ({', '.join(f'{kind} *' for kind in parameters.split())})"
    if found != expected:
        raise RuntimeError(f"SciPy declares {name} as {found}, but fd_bddc calls it as {expected}. "
                           "Install a SciPy whose BLAS has 32-bit integers, as its wheels do.")
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return np.array([address], np.uintp).view(np.int32)


def solver_kernels(comm: MPI.Comm) -> Library:
    """The functions of ``library.cpp``. Collective."""
    library = Library(Path(__file__).with_name("library.cpp"), comm, "subdomain solvers")
    library.use_lapack(np.concatenate([
        _address(cython_blas if name == "dgemm" else cython_lapack, name, parameters)
        for name, parameters in _ROUTINES.items()]))
    return library
