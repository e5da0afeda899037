"""Times the README's second example with empty caches: ``python -m benchmarks.cold_start``.

That is a newcomer's first run, in which nearly all the time goes to compiling. It runs from the
start of Python to its end. Whatever the example prints is shown, with the second it appeared in.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.launch import ROOT, check_baseline, environment, usable_cpus

EXAMPLE = """
from firedrake import *
from fd_bddc import SemismoothNewton, VariationalControlProblem

mesh = UnitDiskMesh(5)
V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
y, v = Function(V), TestFunction(V)
u = Function(FunctionSpace(mesh, "DG", 0))
problem = VariationalControlProblem(
    F=(inner(grad(y), grad(v)) + y**3 * v - u * v) * dx, J=(y - 4 * x[0] * x[1])**2 / 2 * dx,
    state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"),
    alpha=1e-4, beta=1e-3, control_bounds=(-40, 40))
print(SemismoothNewton(problem).solve())
"""


def seconds_with(checkout: Path) -> float:
    """Run the example with this checkout's fd_bddc."""
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        # Python looks in the working directory first. Loopy keeps its cache in XDG_CACHE_HOME.
        with subprocess.Popen([sys.executable, "-u", "-c", EXAMPLE], cwd=checkout, text=True,
                              env=environment(cache) | {"XDG_CACHE_HOME": cache},
                              stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
            for line in process.stdout:
                print(f"{time.perf_counter() - start:6.1f} s  {line}", end="", flush=True)
        if process.returncode:
            raise SystemExit(f"The example failed with the fd_bddc of {checkout}.")
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, metavar="CHECKOUT",
                        help="also time the fd_bddc of another checkout")
    parser.add_argument("--cores", type=int, default=1, help="how many it may use (1)")
    arguments, cpus = parser.parse_args(), usable_cpus()
    check_baseline(parser, arguments.baseline)
    if cpus:
        if not 1 <= arguments.cores <= len(cpus):
            parser.error(f"--cores {arguments.cores} is not from 1 to {len(cpus)}.")
        os.sched_setaffinity(0, cpus[-arguments.cores:])
    ours = seconds_with(ROOT)
    print(f"fd_bddc: {ours:.1f} s")
    if arguments.baseline:
        baseline = seconds_with(arguments.baseline)
        print(f"baseline: {baseline:.1f} s\ntime over the baseline's: {ours / baseline:.2f}")


if __name__ == "__main__":
    main()
