"""One measurement, in this process.

``python -m benchmarks.measure CASE SOLVER N TOLERANCE [OPTION=VALUE]`` prints one line of JSON.
An N or a TOLERANCE of 0 stands for the case's or the solver's own.
"""

import gc
import itertools
import json
import re
import resource
import sys
import tempfile
import time

from firedrake import COMM_WORLD, PETSc
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from benchmarks import meshes, peers, solvers
from benchmarks.cases import CASES, Case
from benchmarks.launch import Result
from benchmarks.problems import problems

#: The names of fd_bddc's PETSc events begin with these.
EVENT_PREFIXES = ("ControlProblem", "Newton", "BDDC")
COARSE_EVENTS = ("BDDCLevelDecompose", "BDDCCoarseFactor", "BDDCCoarseSolve")
_STAGES = itertools.count()


def timed(case: Case, solver: str, options: peers.Parameters, rtol: float | None = None) -> Result:
    """The time from finished meshes to the solution, and what was found."""
    levels = meshes.build(case, solvers.needs_hierarchy(case, solver))
    return timed_on(levels, case, solver, options, rtol)


def timed_on(levels: list[MeshGeometry], case: Case, solver: str, options: peers.Parameters,
             rtol: float | None = None) -> Result:
    """`timed`, on meshes that are there already."""
    gc.collect()  # What the meshes and earlier solves left behind.
    PETSc.garbage_cleanup(levels[-1].comm)
    steps = iterations = 0
    with PETSc.Log.Stage(f"Measurement {next(_STAGES)}") as stage:
        COMM_WORLD.barrier()
        start = time.perf_counter()
        for outcome in solvers.solve(case, solver, problems(case, levels), options, rtol):
            steps, iterations = steps + outcome.steps, iterations + outcome.iterations
        seconds = COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX)

    def largest(event: str, quantity: str) -> float:
        return COMM_WORLD.allreduce(PETSc.Log.Event(event).getPerfInfo(stage.id)[quantity], MPI.MAX)

    phases = {event: largest(event, "time") for event in our_events()}
    # PETSc counts half a message at each end, and not those of MUMPS.
    traffic = {name: largest("BDDCApply", quantity) for name, quantity in (
        ("messages", "numMessages"), ("bytes", "messageLength"), ("reductions", "numReductions"))}
    return {"objective": outcome.objective, "steps": steps, "iterations": iterations,
            "seconds": seconds, "traffic": traffic,
            "coarse": sum(phases.get(event, 0) for event in COARSE_EVENTS),
            "nodes": levels[-1].coordinates.function_space().dim() // case.dimension,
            "phases": {event: spent for event, spent in phases.items() if spent}}


def our_events() -> list[str]:
    """The events of fd_bddc that have been logged. Only PETSc's printed log lists them."""
    if not PETSc.Log.isActive():
        return []
    with tempfile.NamedTemporaryFile("r") as file:
        viewer = PETSc.Viewer().createASCII(COMM_WORLD.bcast(file.name), comm=COMM_WORLD)
        PETSc.Log.view(viewer)
        viewer.destroy()
        names = re.findall(rf"^((?:{'|'.join(EVENT_PREFIXES)})\w*) +\d", file.read(), re.MULTILINE)
    return COMM_WORLD.bcast(list(dict.fromkeys(names)))


def peak_gigabytes() -> float:
    """The most memory that the process has held so far, summed over the ranks."""
    return COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)


def main(name: str, solver: str, n: str, tolerance: str, *words: str) -> None:
    case, options = CASES[name].resized(int(n)), dict(word.split("=", 1) for word in words)
    rtol = float(tolerance) or None
    PETSc.Log.begin()
    compilation = timed(case.miniature(), solver, options, rtol)["seconds"]
    levels = meshes.build(case, solvers.needs_hierarchy(case, solver))
    mesh_gigabytes = peak_gigabytes()
    first = timed_on(levels, case, solver, options, rtol)
    gigabytes = peak_gigabytes()
    later = timed_on(levels, case, solver, options, rtol)
    PETSc.Sys.Print(json.dumps(
        {**first, "later": later["seconds"], "later_phases": later["phases"],
         "compilation": compilation, "gigabytes": gigabytes, "mesh_gigabytes": mesh_gigabytes}))


if __name__ == "__main__":
    main(*sys.argv[1:])
