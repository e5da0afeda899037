"""The loops over a mesh's cells, in C++."""

from pathlib import Path

from mpi4py import MPI

from fd_bddc.native import Library


def mesh_kernels(comm: MPI.Comm) -> Library:
    """The functions of ``library.cpp``. Collective."""
    return Library(Path(__file__).with_name("library.cpp"), comm, "mesh partitioners")
