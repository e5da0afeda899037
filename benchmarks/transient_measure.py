"""One task of `benchmarks.transient`, in this process. It reads and prints one line of JSON."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from math import sqrt

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

from benchmarks import clock, meshes
from benchmarks.accuracy import loosest_tolerance
from benchmarks.calibrate import REFERENCE_RTOL
from benchmarks.cases import Case
from benchmarks.discrete import Vector
from benchmarks.launch import Result
from benchmarks.measure import peak_gigabytes
from benchmarks.transient_solvers import Outcome, solve


def error(mesh: MeshGeometry, controls: Iterable[Vector], exact: Iterable[Vector]) -> float:
    """The controls' relative error, in L² over space and time."""
    volumes = fd.assemble(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx).dat.data_ro
    difference, size = np.sum([(volumes @ (u - best) ** 2, volumes @ best ** 2)
                               for u, best in zip(controls, exact, strict=True)], axis=0)
    return sqrt(difference / size)


def on_new_mesh(case: Case, steps: int, options: Mapping[str, str],
                ) -> tuple[MeshGeometry, Callable[[str, float], Outcome]]:
    """The case's mesh, and a function that solves on it with a solver and a tolerance."""
    mesh = meshes.build(case, hierarchy=False)[-1]
    return mesh, lambda solver, rtol: solve(solver, mesh, steps, case.alpha, rtol, options)


def search(case: Case, steps: int, options: Mapping[str, str],
           solvers: Sequence[str]) -> dict[str, float]:
    """Each solver's loosest tolerance on this mesh."""
    mesh, run = on_new_mesh(case, steps, options)
    exact = list(run("fd_bddc", REFERENCE_RTOL).controls)

    def error_at(solver: str, rtol: float) -> float:
        return error(mesh, run(solver, rtol).controls, exact)

    return {solver: loosest_tolerance(partial(error_at, solver))[0] for solver in solvers}


def save_reference(case: Case, steps: int, options: Mapping[str, str], path: str) -> Result:
    """Save the controls of a tight solve."""
    mesh, run = on_new_mesh(case, steps, options)
    outcome = run("fd_bddc", REFERENCE_RTOL)
    np.save(path, list(outcome.controls))
    return {"objective": outcome.objective, "nodes": mesh.num_vertices()}


def measure(case: Case, steps: int, options: Mapping[str, str], path: str, solver: str,
            rtol: float) -> Result:
    """The first solve on a mesh, and its error against the controls that were saved."""
    on_new_mesh(case.miniature(), steps, options)[1](solver, rtol)  # Compiles the kernels.
    mesh, run = on_new_mesh(case, steps, options)
    mesh_gigabytes, start = peak_gigabytes(), clock.start()
    outcome = run(solver, rtol)
    seconds, gigabytes = time.perf_counter() - start, peak_gigabytes()
    return {"seconds": seconds, "gigabytes": gigabytes, "mesh_gigabytes": mesh_gigabytes,
            "objective": outcome.objective, "steps": outcome.steps, "tolerance": rtol,
            "iterations": outcome.iterations, "error": error(mesh, outcome.controls, np.load(path))}


TASKS: dict[str, Callable[..., object]] = {
    "search": search, "save_reference": save_reference, "measure": measure}


def main(task: str, keywords: str) -> None:
    given = json.loads(keywords)
    print(json.dumps(TASKS[task](Case(**given.pop("case")), **given)))


if __name__ == "__main__":
    main(*sys.argv[1:])
