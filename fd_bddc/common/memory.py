"""How much memory there is, and how to reuse it."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

# Where a container's limit stands, in the two versions of Linux's control groups.
_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
# The GNU C library's settings for mallopt, and the largest block that it ever reuses by itself.
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_REUSED = 32 << 20


def require_memory(comm: MPI.Comm, what: str, needed: float) -> None:
    """Raise on all ranks, if `what` needs more bytes than their machines have. Collective."""
    if needed > (there := memory(comm)):
        raise MemoryError(
            f"{what} would take about {needed / 1e9:.3g} GB of memory, but there are only "
            f"{there / 1e9:.3g} GB. Use fewer times or a coarser mesh, or run "
            "on more machines.")


def memory(comm: MPI.Comm) -> int:
    """The bytes of memory of all machines that run the ranks. Collective."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), _of_machine()))).values())


@contextmanager
def reusing(size: int) -> Iterator[None]:
    """Within this block, let freed arrays of about `size` bytes serve for new ones.

    Otherwise the C library hands each large one back to the system, which must clear it before it
    is used again. The memory is released at the end.
    """
    if size < _REUSED or platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    library.mallopt(_M_MMAP_MAX, 0)
    library.mallopt(_M_TRIM_THRESHOLD, -1)
    try:
        yield
    finally:
        library.mallopt(_M_MMAP_MAX, 1 << 16)
        library.mallopt(_M_TRIM_THRESHOLD, 2 * _REUSED)
        library.malloc_trim(0)


def _of_machine() -> int:
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)
