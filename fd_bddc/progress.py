"""A progress bar for continuations and sweeps."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

from mpi4py import MPI

_Item = TypeVar("_Item")
_WIDTH = 24


def progress(items: Iterable[_Item], label: str) -> Iterator[_Item]:
    """Yield the items. On the first rank, show a bar if there is a terminal or a notebook."""
    watched = MPI.COMM_WORLD.rank == 0 and (sys.stdout.isatty() or "ipykernel" in sys.modules)
    total = len(items) if isinstance(items, Sized) else 0
    start = time.monotonic()

    def draw(done: int) -> None:
        if watched:
            bar = f"|{'█' * (_WIDTH * done // total):{_WIDTH}}| {done}/{total}" if total else done
            print(f"\r{label} {bar}, {time.monotonic() - start:.0f} s ", end="", flush=True)

    try:
        draw(0)
        for done, item in enumerate(items, 1):
            yield item
            draw(done)
    finally:
        if watched:
            print()
