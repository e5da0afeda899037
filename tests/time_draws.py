"""Solves problems in time that are drawn at random, and certifies each answer without fd_bddc.

    PYOP2_CFLAGS=-Og ./run python tests/time_draws.py FIRST LAST [--family NAME] [--monitor]
    PYOP2_CFLAGS=-Og ./run python tests/time_draws.py --seeds 3 14 15

The seeds of time_families.py run from FIRST up to LAST, which is left out. It also runs under
mpiexec. A draw fails if it raises, warns, falls back to MUMPS, takes over 60 steps, or is refused
by time_certificate.py.
"""

import argparse
import gc
import sys
import time
import traceback
import warnings

# PETSc would take the script's arguments for options of its own.
ARGUMENTS = sys.argv[1:]
if __name__ == "__main__":
    del sys.argv[1:]

import firedrake as fd  # noqa: E402
from firedrake.petsc import PETSc  # noqa: E402
from time_families import FAMILIES, draw  # noqa: E402

from fd_bddc import SemismoothNewton, TransientControlProblem  # noqa: E402

MOST_STEPS = 60


def judge(drawn, parameters=None):
    """The faults in the solve of a draw, in words, and its history."""
    problem, objections = drawn.certifiable()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = SemismoothNewton(TransientControlProblem(**problem), parameters).solve()
    faults = [str(warning.message) for warning in caught
              if issubclass(warning.category, UserWarning | RuntimeWarning)][:1]
    if not parameters and any(step.linear_solver == "mumps" for step in solution.history):
        faults.append("solved by mumps")
    if len(solution.history) > MOST_STEPS:
        faults.append(f"over {MOST_STEPS} steps")
    return faults + objections(solution), solution.history


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("last", type=int, nargs="?", default=200)
    parser.add_argument("--family", choices=FAMILIES, help="skip the draws of other families")
    parser.add_argument("--seeds", type=int, nargs="+", help="in place of FIRST and LAST")
    parser.add_argument("--direct", action="store_true", help="solve the linear systems by MUMPS")
    parser.add_argument("--monitor", action="store_true", help="print each step, and tracebacks")
    arguments = parser.parse_args(ARGUMENTS)
    draws = [drawn for drawn in map(draw, arguments.seeds or range(arguments.first, arguments.last))
             if arguments.family in (None, drawn.family)]
    if not draws:
        parser.error("these seeds hold no draw")
    parameters = ({"snes_monitor": True} if arguments.monitor else {}) | (
        {"pc_type": "lu"} if arguments.direct else {})

    def say(text):
        if fd.COMM_WORLD.rank == 0:
            print(text, flush=True)

    failed = []
    for drawn in draws:
        start = time.perf_counter()
        try:
            faults, history = judge(drawn, parameters)
        except Exception as failure:
            if arguments.monitor:
                traceback.print_exc()
            faults, history = [f"{type(failure).__name__}: {failure}"], ()
        words = "; ".join(" ".join(fault.split())[:150] for fault in faults)
        say(f"{drawn} steps {len(history):3d} "
            f"its {max((step.linear_iterations for step in history), default=0):3d} "
            f"{time.perf_counter() - start:5.1f}s {'FAIL ' + words if faults else 'ok'}")
        failed += [drawn.seed] * bool(faults)
        gc.collect()
        PETSc.garbage_cleanup(fd.COMM_WORLD)
    say(f"\nOf {len(draws)} draws these failed: {' '.join(map(str, failed)) or 'none'}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
