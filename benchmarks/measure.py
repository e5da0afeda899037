"""One measurement, in this process: ``python -m benchmarks.measure CASE SOLVER N [OPTION=VALUE]``.

Prints one line of JSON.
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

from benchmarks import meshes, ours, peers
from benchmarks.cases import CASES, GEOMETRIC, Case
from benchmarks.launch import Result
from benchmarks.problems import Outcome, Problem, problems

#: The names of fd_bddc's PETSc events begin with these.
EVENT_PREFIXES = ("ControlProblem", "Newton", "BDDC")
COARSE_EVENTS = ("BDDCLevelDecompose", "BDDCCoarseFactor", "BDDCCoarseSolve")
_STAGES = itertools.count()


def solve(solver: str, sequence: list[Problem], options: peers.Parameters) -> Outcome:
    """`options` are for fd_bddc. The peers have their own."""
    match solver:
        case "bddc" | "baseline":
            return ours.semismooth_newton(sequence, options)
        case "mumps4":
            return ours.semismooth_newton(sequence, {"pc_type": "lu"})
        case "own2" | "own4":
            return ours.own_form(sequence[-1], int(solver[-1]), options)
        case "poisson":
            return peers.poisson(sequence[-1].mesh)
    return peers.two_field_newton(solver, sequence)


def timed(case: Case, solver: str, options: peers.Parameters) -> Result:
    """The time from finished meshes to the solution, and what was found."""
    # The peers carry Experiment 3's solution from mesh to mesh by prolongation.
    levels = meshes.build(case, hierarchy=solver in GEOMETRIC
                          or (case.experiment == 3 and solver in peers.PARAMETERS))
    return timed_on(levels, case, solver, options)


def timed_on(levels: list[MeshGeometry], case: Case, solver: str,
             options: peers.Parameters) -> Result:
    """`timed`, on meshes that are there already."""
    gc.collect()  # What the meshes and the warm-up left behind.
    with PETSc.Log.Stage(f"Measurement {next(_STAGES)}") as stage:
        COMM_WORLD.barrier()
        start = time.perf_counter()
        outcome = solve(solver, problems(case, levels), options)
        seconds = COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX)

    def largest(event: str, quantity: str) -> float:
        return COMM_WORLD.allreduce(PETSc.Log.Event(event).getPerfInfo(stage.id)[quantity], MPI.MAX)

    phases = {event: largest(event, "time") for event in our_events()}
    # PETSc counts half a message at each end, and not those of MUMPS.
    traffic = {name: largest("BDDCApply", quantity) for name, quantity in (
        ("messages", "numMessages"), ("bytes", "messageLength"), ("reductions", "numReductions"))}
    return {**outcome._asdict(), "seconds": seconds, "traffic": traffic,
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


def main(name: str, solver: str, n: str, *words: str) -> None:
    case, options = CASES[name].resized(int(n)), dict(word.split("=", 1) for word in words)
    PETSc.Log.begin()
    compilation = timed(case.miniature(), solver, options)["seconds"]
    result = timed(case, solver, options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    PETSc.Sys.Print(json.dumps(
        {**result, "compilation": compilation, "gigabytes": COMM_WORLD.allreduce(peak)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
