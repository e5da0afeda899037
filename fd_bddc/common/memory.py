"""Tells that the memory will not do, before the system ends the process for it."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

# Where a container's limit stands, in the two versions of Linux's control groups.
_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def require_memory(comm: MPI.Comm, what: str, needed: float) -> None:
    """Raise on all ranks, if `what` needs more bytes than their machines have. Collective."""
    if needed > (there := memory(comm)):
        raise MemoryError(
            f"{what} would take about {needed / 1e9:.3g} GB of memory, but there are only "
            f"{there / 1e9:.3g} GB. Use fewer times or a coarser mesh, or run "
            "on more machines.")


def memory(comm: MPI.Comm) -> int:
    """The bytes of all machines that run the ranks. Collective."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), _of_machine()))).values())


def _of_machine() -> int:
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)
