"""What all ranks must decide, raise or free together."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

_Result = TypeVar("_Result")


def anywhere(comm: MPI.Comm, condition: ArrayLike) -> bool:
    """Whether any entry of `condition` holds on any rank."""
    return comm.allreduce(bool(np.any(condition)), op=MPI.LOR)


def raise_together(comm: MPI.Comm, error: Exception | None) -> None:
    """If any rank has an error, raise the first on all of them."""
    if anywhere(comm, error is not None):
        raise next(e for e in comm.allgather(error) if e is not None)


@contextmanager
def together(comm: MPI.Comm, no_memory: str) -> Iterator[None]:
    """Raise on all ranks what any raises in a block that does not communicate.

    A MemoryError is given the message `no_memory`.
    """
    error: Exception | None = None
    try:
        yield
    except MemoryError:
        error = MemoryError(no_memory)
    except Exception as caught:
        error = caught
    raise_together(comm, error)


def on_first_rank(comm: MPI.Comm, action: Callable[[], _Result]) -> _Result:
    """Do something to the file system once. All ranks get its result, or raise its error."""
    result, error = None, None
    try:
        if comm.rank == 0:
            result = action()
    except Exception as caught:
        error = caught
    raise_together(comm, error)
    return comm.bcast(result)


def collect_garbage(comm: MPI.Comm) -> None:
    """Free now what Python and PETSc would free later. Collective."""
    gc.collect()
    PETSc.garbage_cleanup(comm)
