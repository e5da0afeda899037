"""Times heaters and sensors beside Experiment 1, on the plate: ``python -m benchmarks.controls``.

All three problems control −Δy = u, with y = 0 on the boundary. fd_bddc has its default options and
one core. A time runs from the finished mesh and data to the solution, and includes making the
problem and the solver. The mesh is built once, so all times are of later solves: each problem has
been solved on that mesh just before, by another solver. No solve starts from an earlier solution.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from itertools import product

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from firedrake.mesh import MeshGeometry
from ufl import Form
from ufl.core.expr import Expr

from benchmarks import clock, meshes, sensors
from benchmarks.cases import CASES, Case
from benchmarks.gmsh_files import GmshError
from benchmarks.problems import Outcome, problems
from benchmarks.report import header
from fd_bddc import ControlProblem, SemismoothNewton, VariationalControlProblem

PLATE = CASES["plate"]
SENSORS = 1000
#: The most that one heater gives, and that all give together.
POWER, BUDGET = 1.0, 6.0

#: Makes a new problem from data that are there already.
Statement = Callable[[], ControlProblem | VariationalControlProblem]


def poisson(y: fd.Function, source: Expr) -> tuple[Form, fd.DirichletBC]:
    V = y.function_space()
    v = fd.TestFunction(V)
    return (inner(grad(y), grad(v)) - source * v) * dx, fd.DirichletBC(V, 0, "on_boundary")


def patch(mesh: MeshGeometry, centre: tuple[float, float], side: float) -> fd.Function:
    """One on the cells of a square, and zero on the others."""
    x, y = fd.SpatialCoordinate(mesh) - fd.Constant(centre)
    inside = fd.max_value(abs(x), abs(y)) < fd.Constant(side / 2)
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(inside, 1, 0))


def experiment1(mesh: MeshGeometry) -> Statement:
    return problems(PLATE, [mesh])[0].for_fd_bddc


def heaters(mesh: MeshGeometry) -> Statement:
    """Each of 20 square heaters has one power. Some are off, some full, and the budget is spent."""
    side = 0.1
    patches = [patch(mesh, centre, side)
               for centre in product(np.linspace(0.1, 0.9, 5), np.linspace(0.11, 0.89, 4))]

    def statement() -> VariationalControlProblem:
        y, x = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.SpatialCoordinate(mesh)
        powers = [fd.Function(fd.FunctionSpace(mesh, "R", 0)) for _ in patches]
        F, bcs = poisson(y, sum(p * q for p, q in zip(powers, patches, strict=True)) / side ** 2)
        return VariationalControlProblem(
            F, (y - x[0] * x[1]) ** 2 / 2 * dx, state=y, control=powers, bcs=bcs, alpha=1e-4,
            beta=1e-4, control_bounds=(0, POWER), constraints=[(sum(powers), None, BUDGET)])
    return statement


def hidden_source(mesh: MeshGeometry) -> Statement:
    """A source and a sink, from the readings of 1,000 sensors.

    J is the mean over the sensors, which is near an integral over the plate. With Experiment 1's α
    and bounds, the problem is then about as hard as that one.
    """
    V = fd.FunctionSpace(mesh, "CG", 1)
    truth = fd.Function(V)
    F, bcs = poisson(truth, 100 * (patch(mesh, (0.3, 0.3), 0.2) - patch(mesh, (0.4, 0.75), 0.2)))
    fd.solve(F == 0, truth, bcs)
    # The plate's hole has the radius 0.12, and takes a twentieth of the points.
    points = sensors.scattered(SENSORS * 1054 // 1000, margin=0.02)
    readings = sensors.read(truth, points[np.hypot(*(points - (0.7, 0.5)).T) > 0.122][:SENSORS])

    def statement() -> VariationalControlProblem:
        y, u = fd.Function(V), fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        F, bcs = poisson(y, u)
        J = 1 / SENSORS * sensors.misfit(fd.interpolate(y, readings.function_space()), readings)
        return VariationalControlProblem(F, J, state=y, control=u, bcs=bcs, alpha=PLATE.alpha,
                                         beta=PLATE.betas[0], control_bounds=(-30, 30))
    return statement


PROBLEMS = {"Experiment 1": experiment1, "20 heaters": heaters, "1,000 sensors": hidden_source}


def timed(statement: Statement) -> tuple[float, Outcome]:
    start = clock.start()
    solution = SemismoothNewton(statement()).solve()
    return time.perf_counter() - start, Outcome.of(solution)


def compare(case: Case, repeats: int) -> None:
    """Print a row for each problem."""
    levels = meshes.build(case, hierarchy=False)
    statements = {name: prepare(levels[-1]) for name, prepare in PROBLEMS.items()}
    print(f"{levels[-1].num_vertices():,} nodes, one core, medians of {repeats} later solves\n")
    print(header("problem", "seconds", "over Experiment 1", "Newton steps", "iterations",
                 "objective"))
    medians = []
    for name, statement in statements.items():
        # A mesh keeps only its latest decomposition, so the problems do not take turns.
        timed(statement)
        seconds, outcomes = zip(*(timed(statement) for _ in range(repeats)), strict=True)
        medians.append(statistics.median(seconds))
        objective, steps, iterations, _ = outcomes[-1]
        print(f"| {name} | {medians[-1]:.2f} | {medians[-1] / medians[0]:.2f} | {steps} | "
              f"{iterations} | {objective:.9g} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.controls", description=__doc__)
    parser.add_argument("--n", type=clock.count, default=0,
                        help=f"cells to a unit of length ({PLATE.n:g}); the plate is refined as "
                             "far as it can be without passing this")
    parser.add_argument("--repeats", type=clock.count, default=3,
                        help="how often each is timed (3)")
    arguments = clock.parse_for_one_core(parser)
    try:
        miniature = meshes.build(PLATE.miniature(), hierarchy=False)
        for prepare in PROBLEMS.values():
            timed(prepare(miniature[-1]))  # Compiles the kernels.
        compare(PLATE.resized(arguments.n), arguments.repeats)
    except GmshError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
