"""Solves control problems that are drawn at random, and certifies each answer without fd_bddc.

    ./run python tests/control_draws.py FIRST LAST [--features] [--family NAME] [--monitor]
    ./run python tests/control_draws.py --seeds 3 14 15

The seeds run from FIRST up to LAST, which is left out. It also runs under mpiexec. A draw fails if
it raises, warns, uses another linear solver than BDDC, or is refused by certificate.py.

The draws are those of families.py, which have one DG0 control. With --features they are those of
feature_families.py, which feature_certificate.py judges, and which also fail after 60 steps.
"""

import argparse
import gc
import sys
import time
import warnings
from dataclasses import dataclass

# PETSc would take the script's arguments for options of its own.
ARGUMENTS = sys.argv[1:]
if __name__ == "__main__":
    del sys.argv[1:]

import families  # noqa: E402
import feature_families  # noqa: E402
import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from firedrake.petsc import PETSc  # noqa: E402

from fd_bddc import SemismoothNewton, VariationalControlProblem  # noqa: E402

#: All but one draw in a hundred of families.py must take no more steps.
MOST_STEPS = 50


def linear_solvers(history):
    return {step.linear_solver for step in history}


@dataclass
class Verdict:
    draw: families.Draw
    #: The last iterate, if the solve failed.
    solution: object
    faults: list
    #: The time of the solve alone.
    seconds: float
    #: The verdict on the cold solve that made the guess.
    earlier: "Verdict | None" = None

    @property
    def history(self):
        return self.solution.history if self.solution else ()

    def __str__(self):
        d, history = self.draw, self.history
        state = "" if d.state_bounds == "none" else f"{'pen' if d.gamma else 'exact'}-" + (
            d.state_bounds)
        before = f"({len(self.earlier.history)})" if self.earlier else ""
        return (f"{d.seed:4d} {d.family + ', ' + d.variant:29s} n={d.n:<2d} alpha={d.alpha:.0e} "
                f"beta={d.sparsity:<7.1g} {'reach' if d.reachable else '':5s} "
                f"u:{d.control_bounds:8s} y:{state:11s} "
                f"{'warm-' + d.start if self.earlier else 'cold':10s} "
                f"steps {len(history):3d} {before:5s} "
                f"ip {sum(step.method == 'interior point' for step in history):3d} "
                f"its {max((step.linear_iterations for step in history), default=0):3d} "
                f"{self.seconds:5.1f}s {'FAIL ' + '; '.join(self.faults) if self.faults else 'ok'}")


def solved(drawn, problem, guess=None, monitor=False, kind=VariationalControlProblem):
    """The verdict on one solve, before its answer is certified."""
    parameters = drawn.solver_parameters | ({"snes_monitor": True} if monitor else {})
    solver, solution, faults, start = None, None, [], time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solver = SemismoothNewton(kind(**problem), parameters)
            solution = solver.solve(guess)
        except Exception as failure:
            faults.append(_brief(failure))
            try:
                solution = solver.last_iterate
            except Exception:
                pass
    seconds = time.perf_counter() - start
    faults += [_brief(warning.message) for warning in caught
               if issubclass(warning.category, UserWarning | RuntimeWarning)][:1]
    if others := linear_solvers(solution.history if solution else ()) - {"bddc"}:
        faults.append(f"solved by {', '.join(sorted(others))}")
    return Verdict(drawn, solution, max(fd.COMM_WORLD.allgather(faults), key=len), seconds)


def judge(drawn, monitor=False):
    """Solves a draw, after the one that gives its guess, and certifies both."""
    earlier = judge(drawn.earlier(), monitor) if drawn.earlier() else None
    try:
        problem, objections = drawn.certifiable()
    except ArithmeticError as failure:
        return Verdict(drawn, None, [f"not posed: {_brief(failure)}"], 0)
    usable = earlier and not earlier.faults
    verdict = solved(drawn, problem, earlier.solution if usable else None, monitor)
    if not verdict.faults:
        try:
            verdict.faults += [f"certificate: {words}" for words in objections(verdict.solution)]
        except Exception as failure:
            verdict.faults.append(f"certificate: {_brief(failure)}")
    if len(verdict.history) > drawn.step_limit:
        verdict.faults.append(f"over {drawn.step_limit} steps")
    if earlier:
        verdict.earlier = earlier
        verdict.faults += [f"the guess (so this start was cold): {f}" for f in earlier.faults]
    return verdict


def _brief(failure):
    return f"{type(failure).__name__}: {' '.join(str(failure).split())[:110]}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("last", type=int, nargs="?", default=100)
    parser.add_argument("--features", action="store_true",
                        help="draw several controls, sensors and constraints")
    parser.add_argument("--family", choices=[*families.FAMILIES, *feature_families.FAMILIES],
                        help="skip the draws of other families")
    parser.add_argument("--seeds", type=int, nargs="+", help="in place of FIRST and LAST")
    parser.add_argument("--monitor", action="store_true", help="print each draw and each step")
    arguments = parser.parse_args(ARGUMENTS)
    source = feature_families if arguments.features else families
    seeds = arguments.seeds or range(arguments.first, arguments.last)
    draws = [drawn for drawn in map(source.draw, seeds) if arguments.family in (None, drawn.family)]
    if not draws:
        parser.error("these seeds hold no draw")

    def say(text):
        if fd.COMM_WORLD.rank == 0:
            print(text, flush=True)

    rows = []
    for count, drawn in enumerate(draws, 1):
        if arguments.monitor:
            say(drawn)
        verdict = judge(drawn, arguments.monitor)
        say(verdict)
        rows.append((drawn.seed, len(verdict.history), bool(verdict.faults), verdict.seconds))
        if count % 10 == 0:
            gc.collect()
            PETSc.garbage_cleanup(fd.COMM_WORLD)

    seeds, steps, failed, seconds = map(np.array, zip(*rows, strict=True))
    quick, names = ~failed & (steps <= MOST_STEPS), np.array([drawn.family for drawn in draws])
    say(f"\n{'family':20s} draws failed  within {MOST_STEPS}  most steps  mean steps  seconds")
    for name in [*(name for name in source.FAMILIES if name in names), "all"]:
        own = (names == name) | (name == "all")
        say(f"{name:20s} {own.sum():5d} {failed[own].sum():6d} {quick[own].mean():10.1%} "
            f"{steps[own].max():11d} {steps[own].mean():11.1f} {seconds[own].sum():8.1f}")
    say(f"\nFailed: {' '.join(map(str, seeds[failed])) or 'none'}")
    say(f"Right, in over {MOST_STEPS} steps: "
        f"{' '.join(map(str, seeds[~failed & ~quick])) or 'none'}")
    return int(failed.any() or (quick.mean() < 0.99 and not arguments.features))


if __name__ == "__main__":
    sys.exit(main())
