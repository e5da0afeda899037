"""The loops over cells and subdomains, in C++."""

import ctypes
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.linalg import cython_blas

from fd_bddc.common import Indices
from fd_bddc.substructuring.kernels.unchecked import Library


def _dgemm() -> ctypes.c_void_p:
    """The address of dgemm in SciPy's BLAS."""
    capsule = cython_blas.__pyx_capi__["dgemm"]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.c_void_p(pointer(capsule, name(capsule)))


class Kernels(Library):
    """The functions of ``library.cpp``."""

    def __init__(self, comm: MPI.Comm) -> None:
        super().__init__(Path(__file__).with_name("library.cpp"), comm)
        self.use_dgemm(_dgemm())

    def lowest_in_cells(self, nodes: Indices, values: Indices) -> Indices:
        """``values[nodes].min(axis=1)``, which NumPy is slow at."""
        lowest = np.empty(len(nodes), np.int32)
        self.find_lowest_in_cells(*nodes.shape, nodes, values, lowest)
        return lowest
