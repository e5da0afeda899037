"""Finds the solvers' tolerances for one case, in this process and on one mesh.

``python -m benchmarks.calibrate CASE SOLVER,SOLVER N [OPTION=VALUE]`` prints a line of JSON for
each solver.
"""

import gc
import json
import sys
from collections.abc import Iterator
from functools import cache, partial
from math import sqrt

import firedrake as fd
from firedrake import PETSc

from benchmarks import meshes, solvers
from benchmarks.accuracy import AGREEMENT, AccuracyError, loosest_tolerance
from benchmarks.cases import CASES, Case
from benchmarks.inverses import MissingPackageError
from benchmarks.launch import Result
from benchmarks.measure import timed
from benchmarks.peers import Parameters
from benchmarks.problems import problems

#: fd_bddc's tolerance for the reference. Every peer that comes within 1e-6 of it confirms it.
REFERENCE_RTOL = 1e-10


class Reference:
    """A case's meshes, and its controls from a tight solve."""

    def __init__(self, case: Case, hierarchy: bool) -> None:
        self._case, self._problems = case, problems(case, meshes.build(case, hierarchy))
        outcomes = list(solvers.solve(case, "bddc", self._problems, {}, REFERENCE_RTOL))
        self._controls = [outcome.control() for outcome in outcomes]
        self._objective = outcomes[-1].objective

    def search(self, solver: str, options: Parameters) -> Result:
        """The solver's loosest tolerance, its error there, and its objective from a tight solve."""
        trial = cache(partial(self._trial, solver, options))
        tolerance, error = loosest_tolerance(lambda rtol: trial(rtol)[0])
        # An accurate control may come with a less accurate state, and so a less accurate objective.
        for tighter in tolerance, tolerance / 100, tolerance / 10_000:
            objective = trial(tighter)[1]
            if abs(objective / self._objective - 1) <= AGREEMENT / 10:
                break
        return {"tolerance": tolerance, "error": error, "tight_objective": objective}

    def _trial(self, solver: str, options: Parameters, rtol: float) -> tuple[float, float]:
        """The largest relative error of the controls on the finest mesh, and the last objective."""
        gc.collect()
        outcomes, errors = solvers.solve(self._case, solver, self._problems, options, rtol), []
        for problem, exact, outcome in zip(self._problems, self._controls, outcomes, strict=True):
            if problem.mesh is self._problems[-1].mesh:
                errors.append(sqrt(fd.assemble((outcome.control() - exact) ** 2 * problem.midpoints)
                                   / fd.assemble(exact ** 2 * problem.midpoints)))
        return max(errors), outcome.objective


def calibrate(case: Case, names: list[str], options: Parameters) -> Iterator[tuple[str, Result]]:
    """What the search finds for each solver, and the seconds that its kernels take to compile."""
    reference = cache(partial(Reference, case))
    for solver in names:
        try:
            compilation = timed(case.miniature(), solver, options, 1e-6)["seconds"]
            # Only a grid is built in two ways.
            on_mesh = reference(case.on_grid and solvers.needs_hierarchy(case, solver))
            yield solver, {**on_mesh.search(solver, options), "compilation": compilation}
        except (AccuracyError, MissingPackageError, fd.ConvergenceError, PETSc.Error,
                MemoryError) as failure:
            yield solver, {"failure": " ".join(str(failure).split())[:100] or repr(failure)}


def main(name: str, names: str, n: str, *words: str) -> None:
    case, options = CASES[name].resized(int(n)), dict(word.split("=", 1) for word in words)
    for solver, result in calibrate(case, names.split(","), options):
        print(json.dumps({solver: result}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
