"""How many threads a rank may use, and loops in Python that share them.

The kernels have threads of their own, in native/threads.hpp. Both kinds sleep while the other
works, so `count` bounds the cores in use.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

_Item = TypeVar("_Item")
_COUNT = ContextVar("threads", default=1)
# Launchers tell here how many ranks the machine has.
_LOCAL_SIZES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")


def count() -> int:
    """How many threads the present work may use. Within a thread of a loop it is one."""
    return _COUNT.get()


@contextmanager
def using(threads: int) -> Iterator[None]:
    """Let the work within this block use so many threads."""
    token = _COUNT.set(threads)
    try:
        yield
    finally:
        _COUNT.reset(token)


def available(comm: MPI.Comm, most: int | None = None) -> int:
    """The rank's share of the cores that it may use, from one up to `most`. Collective."""
    if (shares := comm.Get_attr(_key())) is None:
        comm.Set_attr(_key(), shares := _neighbours(comm))
    users, others = shares
    share = sum(Fraction(1, 1 + users[core] + others) for core in _cores())
    ranks = 1 + others + max(users.values(), default=0)
    return max(1, int(min(share, _quota() / ranks, most or np.inf)))


def for_each(work: Callable[[Iterator[_Item]], None], items: Iterable[_Item]) -> None:
    """Let each thread call `work`, with an iterator from which they all take the items.

    `work` must not call PETSc or MPI. If it raises, or on Ctrl-C, the others finish their item.
    """
    waiting = list(items)[::-1]

    def take() -> Iterator[_Item]:
        with suppress(IndexError):
            while True:
                yield waiting.pop()

    def serve(errors: Any) -> None:
        try:
            with np.errstate(**errors), using(1):  # type: ignore[arg-type]
                work(take())
        finally:
            waiting.clear()

    if (helpers := min(count(), len(waiting)) - 1) < 1:
        return work(take())
    futures = [_pool(os.getpid()).submit(serve, np.geterr()) for _ in range(helpers)]
    try:
        serve(np.geterr())
    finally:
        wait(futures)
    for future in futures:
        future.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so it gets another pool."""
    return ThreadPoolExecutor(os.cpu_count(), "fd_bddc")


@cache
def _key() -> int:
    """The key under which a communicator caches its `_neighbours`."""
    return MPI.Comm.Create_keyval()


def _cores() -> set[int]:
    return (os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity")
            else set(range(os.cpu_count() or 1)))


def _neighbours(comm: MPI.Comm) -> tuple[Counter[int], int]:
    """How many other ranks of `comm` may use each core, and how many ranks outside it may.

    Those outside cannot be asked, so each is taken to use all cores of this rank.
    """
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    cores, rank = node.allgather(_cores()), node.rank
    node.Free()
    others = MPI.COMM_WORLD.size - comm.size
    for name in _LOCAL_SIZES:
        if os.environ.get(name, "").isdecimal():
            others = min(others, max(int(os.environ[name]) - len(cores), 0))
    return Counter(core for other in cores[:rank] + cores[rank + 1:] for core in other), others


@cache
def _quota() -> float:
    """How many cores' worth of time a container allows."""
    root = Path("/sys/fs/cgroup")
    for files in ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]:
        with suppress(OSError, ValueError):
            quota, period = " ".join((root / file).read_text() for file in files).split()
            if int(quota) > 0:
                return int(quota) / int(period)
    return np.inf
