"""Times Stokes control with BDDC and with MUMPS: ``python -m benchmarks.stokes``.

Sparse, bounded forces stir a fluid at rest towards a swirl, in the plate or the block of
geometries/, on Taylor–Hood elements. All solvers run the same Newton method, so only the linear
solver differs. Each has a process of its own, in which a solve on a small mesh has compiled the
kernels. Times run from a finished mesh, and memory is the peak of the process.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

from benchmarks.cases import Case
from benchmarks.gmsh_files import mesh_file

ALPHA, BETA, BOUND = 1e-5, 5e-4, 60.0
SOLVERS = {"bddc": {}, "mumps-ldlt": {"pc_type": "cholesky"}, "mumps-lu": {"pc_type": "lu"}}
#: Cells to a unit of length.
SIZES = {"plate": 225, "block": 13}


class Result(NamedTuple):
    seconds: float
    gigabytes: float
    unknowns: int
    """Of the state and the adjoint."""
    steps: int
    iterations: int
    objective: float


def solve(path: Path, parameters: dict[str, str]) -> Result:
    # Imported here, so that the process that starts the others does not start MPI.
    import firedrake as fd
    from firedrake import cos, div, dx, grad, inner, pi, sin

    from fd_bddc import SemismoothNewton, VariationalControlProblem

    mesh = fd.Mesh(str(path))
    x = fd.SpatialCoordinate(mesh)
    start = time.perf_counter()
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z, u = fd.Function(Z), fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    (w, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
    swirl = fd.as_vector([sin(pi * x[0]) * cos(pi * x[1]), -cos(pi * x[0]) * sin(pi * x[1]),
                          0][:len(x)])
    constant = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    problem = VariationalControlProblem(
        (inner(grad(w), grad(v)) - p * div(v) - div(w) * q - inner(u, v)) * dx,
        inner(w - swirl, w - swirl) / 2 * dx(degree=4), state=z, control=u,
        bcs=fd.DirichletBC(Z.sub(0), 0, "on_boundary"), alpha=ALPHA, beta=BETA,
        control_bounds=(-BOUND, BOUND), nullspace=fd.MixedVectorSpaceBasis(Z, [Z.sub(0), constant]))
    # Naming the preconditioner keeps Newton from falling back to MUMPS.
    solution = SemismoothNewton(problem, {"pc_type": "python"} | parameters).solve()
    return Result(time.perf_counter() - start,
                  resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, 2 * Z.dim(),
                  len(solution.history), sum(step.linear_iterations for step in solution.history),
                  solution.objective)


def measure(case: Case, parameters: dict[str, str]) -> Result:
    """In a new process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        process.submit(solve, mesh_file(case.resized(4)), parameters).result()
        return process.submit(solve, mesh_file(case), parameters).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for geometry, size in SIZES.items():
        parser.add_argument(f"--{geometry}", type=float, default=size, metavar="N",
                            help=f"cells to a unit of length, {size} by default; 0 leaves it out")
    parser.add_argument("--solvers", nargs="+", default=["bddc", "mumps-ldlt"], choices=SOLVERS)
    parser.add_argument("--options", nargs="+", default=[], metavar="NAME=VALUE", help="for bddc")
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc would read it too.
    options = dict(word.split("=", 1) for word in arguments.options)

    print("| mesh | unknowns | solver | seconds | over the first | GB | Newton steps | iterations "
          "| objective |\n" + "| --- " * 9 + "|")
    for geometry in SIZES:
        case, first = Case(geometry, getattr(arguments, geometry), None, ()), 0.0
        for solver in arguments.solvers if case.n else ():
            try:
                result = measure(case, SOLVERS[solver] or options)
            except BrokenProcessPool:
                print(f"| {geometry} | | {solver} | was killed, perhaps for lack of memory |")
                continue
            first = first or result.seconds
            print(f"| {geometry} | {result.unknowns:,} | {solver} | {result.seconds:.1f} | "
                  f"{result.seconds / first:.1f} | {result.gigabytes:.2f} | {result.steps} | "
                  f"{result.iterations} | {result.objective:.11g} |", flush=True)


if __name__ == "__main__":
    main()
