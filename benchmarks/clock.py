"""Timing within one process, which is held to one core."""

import argparse
import gc
import os
import time

from firedrake import COMM_WORLD, PETSc

from benchmarks.launch import usable_cpus


def parse_for_one_core(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the command line, refuse several ranks, and hold the process to one core."""
    arguments = parser.parse_args()
    PETSc.Options()["options_left"] = False  # PETSc reads the command line too.
    if COMM_WORLD.size > 1:
        parser.error(f"it was started on {COMM_WORLD.size} ranks. Run it without mpiexec.")
    if cpus := usable_cpus():
        os.sched_setaffinity(0, cpus[-1:])
    return arguments


def count(word: str) -> int:
    """The type of a command-line option that counts something."""
    if int(word) < 1:
        raise argparse.ArgumentTypeError(f"{word} is too small. Give 1 or more.")
    return int(word)


def start() -> float:
    """The reading of ``time.perf_counter``, once what earlier work left behind is freed."""
    gc.collect()
    PETSc.garbage_cleanup(COMM_WORLD)
    return time.perf_counter()
