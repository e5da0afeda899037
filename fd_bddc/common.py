"""Small helpers for arrays, MPI and PETSc, which every layer uses."""

import gc
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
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


def collect_garbage(comm: MPI.Comm) -> None:
    """Free now what Python and PETSc would free later. Collective."""
    gc.collect()
    PETSc.garbage_cleanup(comm)


def event(name: str) -> Callable[[_Function], _Function]:
    """Time a function under this name in PETSc's ``-log_view``."""
    return cast(Callable[[_Function], _Function], PETSc.Log.EventDecorator(name))


def fingerprint(values: Floats) -> bytes:
    """Stands in for a copy that would only show whether an array has changed.

    It is a CRC-32 of each 64 KiB. SHA-256 is eight times as slow without instructions of its own.
    """
    data, block = np.ravel(values).view(np.uint8).data, 1 << 16
    return b"".join(zlib.crc32(data[start:start + block]).to_bytes(4, "little")
                    for start in range(0, len(data), block))


def offsets(sizes: Indices) -> Indices:
    """Where consecutive runs of these sizes start, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def ranges(starts: Indices, sizes: Indices) -> Indices:
    """``concatenate([arange(start, start + size), ...])``."""
    first = offsets(sizes)
    return np.arange(first[-1]) + np.repeat(starts - first[:-1], sizes)


def interleave(nodes: Indices, fields: int) -> Indices:
    """The unknowns of some nodes, in a numbering with the fields of a node adjacent."""
    unknowns = np.stack([nodes * fields + field for field in range(fields)], axis=-1)
    return unknowns.reshape(*nodes.shape[:-1], nodes.shape[-1] * fields)


def reason_name(reason: int) -> str:
    """PETSc's name for a KSP's converged reason."""
    return next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)


def uses_mumps(pc: PETSc.PC) -> bool:
    return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"


def mumps_needs_workspace(pc: PETSc.PC) -> bool:
    """Whether a factorisation failed only because pivoting outgrew MUMPS's ICNTL(14)."""
    return uses_mumps(pc) and pc.getFactorMatrix().getMumpsInfog(1) in (-8, -9, -14, -15, -17, -20)


def mumps_lacks_memory(pc: PETSc.PC) -> bool:
    """Whether a factorisation failed because an allocation did."""
    return uses_mumps(pc) and pc.getFactorMatrix().getMumpsInfog(1) in (-5, -7, -13, -19)
