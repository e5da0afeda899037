"""One measurement, in this process: ``python -m benchmarks.measure CASE SOLVER N [OPTION=VALUE]``.

Prints one line of JSON.
"""

import gc
import json
import resource
import sys
import time
from typing import Any

from firedrake import COMM_WORLD, PETSc
from mpi4py import MPI

from benchmarks.cases import CASES, Case
from benchmarks.peers import newton_solver, poisson

PHASES = ("ControlProblem", "NewtonCreate", "NewtonReadData", "NewtonTransfer", "NewtonResidual",
          "NewtonLineSearch", "BDDCDecompose", "BDDCFindChanges", "BDDCFindTwins", "BDDCElements",
          "BDDCLocalFactor", "BDDCCoarseFactor", "BDDCCondense", "BDDCExtend", "BDDCSchurMult",
          "BDDCPrecondition", "BDDCCoarseSolve")


def timed(case: Case, solver: str, n: int, coarsest: int,
          parameters: dict[str, Any]) -> dict[str, Any]:
    """The time from finished meshes to the solution, and what was found."""
    meshes = case.meshes(n, coarsest, hierarchy=solver in ("multigrid", "poisson"))
    result: dict[str, Any] = {"steps": 0, "iterations": 0}
    solution = None
    gc.collect()  # What the meshes and the warm-up left behind.
    with PETSc.Log.Stage(f"n = {n}") as stage:
        COMM_WORLD.barrier()
        start = time.perf_counter()
        if solver == "poisson":
            result["iterations"] = poisson(meshes[-1][0])
        for mesh, size in meshes if solver != "poisson" else ():
            problem = case.problem(mesh, size ** -2) if case.continued else case.problem(mesh)
            solution = newton_solver(solver, problem, parameters).solve(solution)
            result["steps"] += len(solution.history)
            result["iterations"] += sum(step.linear_iterations for step in solution.history)
            result["objective"] = solution.objective
        result["seconds"] = COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX)
    logs = {name: PETSc.Log.Event(name).getPerfInfo(stage.id) for name in PHASES}
    result["phases"] = {name: COMM_WORLD.allreduce(log["time"], MPI.MAX)
                        for name, log in logs.items()}
    # PETSc counts half a message at each end, and not those of MUMPS.
    log = PETSc.Log.Event("BDDCApply").getPerfInfo(stage.id)
    result["traffic"] = {name: COMM_WORLD.allreduce(log[key], MPI.MAX) for name, key in (
        ("messages", "numMessages"), ("bytes", "messageLength"), ("reductions", "numReductions"))}
    return result


def main(name: str, solver: str, n: str, *options: str) -> None:
    case, parameters = CASES[name], dict(option.split("=") for option in options)
    PETSc.Log.begin()
    # A small problem compiles the same kernels.
    small = min(case.coarsest, 12)
    compilation = timed(case, solver, 2 * small, small, parameters)["seconds"]
    result = timed(case, solver, int(n) or case.n, case.coarsest, parameters)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    PETSc.Sys.Print(json.dumps(
        {**result, "compilation": compilation, "gigabytes": COMM_WORLD.allreduce(peak)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
