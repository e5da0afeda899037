"""Times Stokes control with fd_bddc and its peers: ``python -m benchmarks.stokes``.

The peer reduced-cg is Newton-CG on one factorisation of the Stokes operator. The mumps solvers
are fd_bddc's Newton method with a direct solve in each step, and take minutes. Each solver gets
the loosest tolerance that gives the control to 1e-6. It is then timed on one core, in a process of
its own in which a solve on a small mesh has compiled the kernels. Times run from a finished mesh,
and memory is the peak of the process.
"""

import argparse
import gc
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple, TypeVar

from benchmarks.accuracy import AGREEMENT, loosest_tolerance
from benchmarks.cases import Case
from benchmarks.gmsh_files import mesh_file
from benchmarks.launch import usable_cpus
from benchmarks.report import header

#: Each solver's parameters for fd_bddc, or None for the peer. Naming BDDC keeps Newton from falling
#: back to MUMPS.
SOLVERS = {"bddc": {"pc_type": "python"}, "reduced-cg": None,
           "mumps-ldlt": {"pc_type": "cholesky"}, "mumps-lu": {"pc_type": "lu"}}
#: Cells to a unit of length.
SIZES = {"plate": 225, "block": 13}
Parameters = dict[str, str] | None
_T = TypeVar("_T")

# Firedrake is imported inside functions, so that the process that starts the others starts no MPI.


class Result(NamedTuple):
    seconds: float
    gigabytes: float
    unknowns: int
    """The unknowns of the state and the adjoint together."""
    steps: int
    iterations: int
    objective: float


def search(path: Path, solvers: dict[str, Parameters]) -> dict[str, tuple[float, float, float]]:
    """Each solver's tolerance, the error of its control there, and its tightest objective."""
    import firedrake as fd

    from benchmarks.stokes_solvers import Stirring

    stirring = Stirring(fd.Mesh(str(path)))
    peer = stirring.peer()  # One factorisation serves the reference and the peer's trials.
    exact = peer(1e-11).control()

    def error_at(parameters: Parameters, objectives: dict[float, float], rtol: float) -> float:
        gc.collect()
        outcome = stirring.with_fd_bddc(parameters, rtol) if parameters else peer(rtol)
        objectives[rtol] = outcome.objective
        return fd.errornorm(exact, outcome.control()) / fd.norm(exact)

    found = {}
    for solver, parameters in solvers.items():
        objectives: dict[float, float] = {}
        tolerance, error = loosest_tolerance(partial(error_at, parameters, objectives))
        found[solver] = tolerance, error, objectives[min(objectives)]
    return found


def solve(paths: list[Path], parameters: Parameters, rtol: float) -> Result:
    """Solve on each mesh, and report on the last."""
    import firedrake as fd

    from benchmarks.measure import peak_gigabytes
    from benchmarks.stokes_solvers import Stirring

    for path in paths:
        mesh = fd.Mesh(str(path))
        start = time.perf_counter()
        stirring = Stirring(mesh)
        outcome = stirring.with_fd_bddc(parameters, rtol) if parameters else stirring.peer()(rtol)
    return Result(time.perf_counter() - start, peak_gigabytes(), 2 * stirring.Z.dim(),
                  outcome.steps, outcome.iterations, outcome.objective)


def in_new_process(function: Callable[..., _T], *arguments: object) -> _T:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def compare(case: Case, solvers: dict[str, Parameters], rtol: float | None) -> bool:
    """Print the rows of one mesh. Returns whether all solvers finished, with one objective."""
    paths, first, agree = [mesh_file(case.resized(4)), mesh_file(case)], None, True
    found = {} if rtol else in_new_process(search, paths[-1], solvers)
    for solver, parameters in solvers.items():
        tolerance, error, objective = found.get(solver, (rtol, None, None))
        try:
            result = in_new_process(solve, paths, parameters, tolerance)
        except BrokenProcessPool:
            print(f"| {case.geometry} | | {solver} | was killed, perhaps for lack of memory |")
            agree = False
            continue
        objective = objective or result.objective
        first = first or result._replace(objective=objective)
        print(f"| {case.geometry} | {result.unknowns:,} | {solver} | {result.seconds:.1f} | "
              f"{result.seconds / first.seconds:.2f} | {result.gigabytes:.2f} | "
              f"{tolerance:.0e} | {'' if error is None else f'{error:.1e}'} | {result.steps} | "
              f"{result.iterations} | {result.objective:.11g} |", flush=True)
        if not abs(objective / first.objective - 1) <= max(AGREEMENT, rtol or 0):
            print(f"{case.geometry}: the objective is {objective:.12g} with {solver}, but "
                  f"{first.objective:.12g} with the first solver.", file=sys.stderr)
            agree = False
    return agree


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for geometry, size in SIZES.items():
        parser.add_argument(f"--{geometry}", type=float, default=size, metavar="N",
                            help=f"cells to a unit of length, {size} by default; 0 leaves it out")
    parser.add_argument("--solvers", nargs="+", default=["bddc", "reduced-cg"], choices=SOLVERS)
    parser.add_argument("--options", nargs="+", default=[], metavar="NAME=VALUE", help="for bddc")
    parser.add_argument("--tolerance", type=float, help="for every solver, in place of the search")
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc would read it too.
    options = dict(word.split("=", 1) for word in arguments.options)
    solvers = {name: SOLVERS[name] | options if name == "bddc" else SOLVERS[name]
               for name in arguments.solvers}
    if cpus := usable_cpus():
        os.sched_setaffinity(0, cpus[-1:])

    print(header("mesh", "unknowns", "solver", "seconds", "over the first", "GB", "tolerance",
                 "error of control", "Newton steps", "iterations", "objective"), flush=True)
    agree = [compare(Case(geometry, n, None, ()), solvers, arguments.tolerance)
             for geometry in SIZES if (n := getattr(arguments, geometry))]
    return 0 if all(agree) else 1


if __name__ == "__main__":
    sys.exit(main())
