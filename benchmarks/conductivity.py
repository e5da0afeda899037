"""Times fd_bddc against pyadjoint on an inverse problem: ``python -m benchmarks.conductivity``.

The logarithm m of a conductivity is found from 40 readings of y, where −∇·(exp(m) ∇y) = 2. It is
continuous, has bounds, and pays for its H¹ norm. Each peer minimises pyadjoint's reduced
functional of the same discrete objective, with that norm's Riesz map if it takes one. Its clock
stops at its first objective within 1e-6 of fd_bddc's, so it pays nothing for a stopping test. A
time runs from a new mesh and its readings, on one core, and solves on a small mesh have compiled
the kernels.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import firedrake as fd
import pyadjoint
from firedrake import dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional
from ufl import Form
from ufl.core.expr import Expr

from benchmarks import clock, sensors
from benchmarks.problems import LUMPED, Outcome
from benchmarks.pyadjoint_peers import CHOLESKY, PEERS, Run, Task, Watch
from benchmarks.report import header
from fd_bddc import SemismoothNewton, VariationalControlProblem

#: The weights of m² and of |∇m|².
ALPHA, SMOOTHING = 1e-3, 1e-4
BOUNDS = (-0.9, 2.0)
#: Newton-CG is left out. pyadjoint factorises twice for each product with the Hessian.
BEST_PEERS = ("L-BFGS", "L-BFGS-B")
LIMIT = 200  # Seconds.
_MINIATURE = 16  # Cells a side.


class Data(NamedTuple):
    V: fd.functionspaceimpl.WithGeometry
    """The space of the state and of the control."""
    bcs: list[fd.DirichletBC]
    readings: fd.Function


def equation(m: Expr, y: Expr, v: Expr) -> Form:
    return (fd.exp(m) * inner(grad(y), grad(v)) - 2 * v) * dx(degree=4)


def make_data(n: int) -> Data:
    """On a new mesh of n cells a side."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(n, n), "CG", 1)
    x, y = fd.SpatialCoordinate(V.mesh()), fd.Function(V)
    bcs = [fd.DirichletBC(V, 0, 3), fd.DirichletBC(V, 1, 4)]
    truth = 1.5 * fd.sin(fd.pi * x[0]) * fd.sin(2 * fd.pi * x[1])
    fd.solve(equation(truth, y, fd.TestFunction(V)) == 0, y, bcs)
    return Data(V, bcs, sensors.read(y, sensors.scattered(40, margin=0.07)))


def ours(data: Data) -> Run:
    V, bcs, readings = data
    start = clock.start()
    y, m = fd.Function(V), fd.Function(V)
    J = (sensors.misfit(fd.interpolate(y, readings.function_space()), readings)
         + SMOOTHING / 2 * inner(grad(m), grad(m)) * dx(V.mesh()))
    solution = SemismoothNewton(VariationalControlProblem(
        equation(m, y, fd.TestFunction(V)), J, state=y, control=m, bcs=bcs, alpha=ALPHA,
        control_bounds=BOUNDS)).solve()
    objective, steps, iterations, _ = Outcome.of(solution)
    return Run(time.perf_counter() - start, objective,
               f"{steps} Newton steps, {iterations} iterations")


def h1(m: Expr, w: Expr) -> Form:
    """The inner product in which the control's cost is half its squared norm."""
    return SMOOTHING * inner(grad(m), grad(w)) * dx + ALPHA * m * w * LUMPED


def theirs(peer: str, data: Data, optimum: float, limit: float) -> Run:
    V, bcs, readings = data
    start = clock.start()
    y, m, trial, v = fd.Function(V), fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    pyadjoint.continue_annotation()
    with pyadjoint.set_working_tape():
        # pyadjoint keeps a solver, so the analysis for its factorisations is done only once.
        fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(*fd.system(equation(m, trial, v)), y, bcs),
            solver_parameters=CHOLESKY).solve()
        values = fd.assemble(fd.interpolate(y, readings.function_space()))
        J = fd.assemble(sensors.misfit(values, readings)) + fd.assemble(h1(m, m)) / 2
        pyadjoint.pause_annotation()
        functional = ReducedFunctional(J, Control(m))
        watch = Watch(functional, optimum, start, limit)
        # The misfit curves far more than the cost. With this factor L-BFGS rarely shortens a step.
        PEERS[peer](Task(functional, 100 * h1(trial, v), BOUNDS), watch)
    return watch.run


def median_run(solve: Callable[[Data], Run], n: int, repeats: int, limit: float) -> tuple[Run, int]:
    """The run of median time and the number of runs, which are as many as fit into the limit."""
    runs = [solve(make_data(n))]
    while len(runs) < repeats and runs[-1].reached and (len(runs) + 1) * runs[0].seconds < limit:
        runs.append(solve(make_data(n)))
    return sorted(runs)[(len(runs) - 1) // 2], len(runs)


def compare(n: int, peers: Sequence[str], repeats: int = 1,
            limit: float = LIMIT) -> Iterator[tuple[str, Run, int]]:
    """The name, the median run and the number of runs of fd_bddc, and then of each peer."""
    own, runs = median_run(ours, n, repeats, limit)
    yield "fd_bddc", own, runs
    for peer in peers:
        solve = partial(theirs, peer, optimum=own.objective, limit=limit)
        yield peer, *median_run(solve, n, repeats, limit)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.conductivity", description=__doc__)
    parser.add_argument("--n", type=clock.count, default=316, help="cells a side (316)")
    parser.add_argument("--peers", nargs="+", default=BEST_PEERS, choices=PEERS, metavar="PEER",
                        help=f"from {', '.join(PEERS)}; by default {', '.join(BEST_PEERS)}")
    parser.add_argument("--repeats", type=clock.count, default=3,
                        help="how often each is timed, if that fits into the limit (3)")
    parser.add_argument("--limit", type=clock.count, default=LIMIT,
                        help=f"seconds for all runs of one solver ({LIMIT})")
    arguments = clock.parse_for_one_core(parser)
    list(compare(_MINIATURE, arguments.peers))  # Compiles the kernels.

    print(f"{(arguments.n + 1) ** 2:,} nodes, one core, medians of first solves\n")
    print(header("solver", "seconds", "over fd_bddc", "objective", "work", "runs"))
    seconds = []
    for name, run, runs in compare(arguments.n, arguments.peers, arguments.repeats,
                                   arguments.limit):
        seconds.append(run.seconds)
        more, missed = ("", "") if run.reached else ("over ", ", MISSED")
        print(f"| {name} | {more}{run.seconds:.2f} | {more}{run.seconds / seconds[0]:.1f} | "
              f"{run.objective:.9g} | {run.work}{missed} | {runs} |", flush=True)


if __name__ == "__main__":
    main()
