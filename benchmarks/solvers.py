"""Calls any of the benchmark's solvers by its name."""

from collections.abc import Iterator

from benchmarks import experts, ours, peers
from benchmarks.cases import EXPERTS, GEOMETRIC, Case
from benchmarks.problems import Outcome, Problem


def needs_hierarchy(case: Case, solver: str) -> bool:
    # The two-field peers carry Experiment 3's solution from mesh to mesh by prolongation.
    return solver in GEOMETRIC or (case.experiment == 3 and solver in peers.PARAMETERS)


def solve(case: Case, solver: str, sequence: list[Problem], options: peers.Parameters,
          rtol: float | None = None) -> Iterator[Outcome]:
    """The outcome of each of the case's problems, which is solved when it is asked for.

    `options` are for fd_bddc. `rtol` is Newton's tolerance, or None for the solver's own.
    """
    tolerance = {"snes_rtol": rtol} if rtol else {}
    newton = ours.sweep if len(case.betas) > 1 else ours.semismooth_newton
    if solver in ("bddc", "baseline"):
        yield from newton(sequence, {**options, **tolerance})
    elif solver == "mumps4":
        yield from newton(sequence, {"pc_type": "lu", **tolerance})
    elif solver in ("own2", "own4"):
        yield ours.own_form(sequence[-1], int(solver[-1]), {**options, **tolerance})
    elif solver == "poisson":
        yield peers.poisson(sequence[-1].mesh)
    elif solver in EXPERTS:
        yield from experts.solve(solver, sequence, rtol)
    else:
        yield from peers.two_field_newton(solver, sequence, tolerance)
