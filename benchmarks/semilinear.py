"""Times fd_bddc against pyadjoint on a semilinear problem: ``python -m benchmarks.semilinear``.

The problem has the data of Casas, Herzog and Wachsmuth's sparse control of −Δy + y³ = u. Each
peer minimises pyadjoint's reduced functional by a quasi-Newton method with bounds, with u split
into two signed parts if β > 0. It is stopped at its first objective within 1e-6 of fd_bddc's, so it
pays nothing for a stopping test. Times run from a finished mesh, and a solve on a small mesh has
compiled the kernels. All solvers have one core.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import firedrake as fd
import numpy as np
import pyadjoint
import scipy.optimize
import ufl
from firedrake import PETSc, grad, inner
from firedrake.adjoint import Control, ReducedFunctional

from benchmarks import clock
from benchmarks.discrete import Vector
from benchmarks.pyadjoint_peers import TOLERANCE
from benchmarks.report import header
from fd_bddc import SemismoothNewton, VariationalControlProblem

ALPHA, BETA, BOUND = 2e-3, 3e-2, 12.0
_COARSEST = 8  # Cells a side, at the bottom of the multigrid hierarchy.
_MOST_EVALUATIONS = 200

Evaluate = Callable[[Vector], tuple[float, Vector]]


class Outcome(NamedTuple):
    objective: float
    work: str


class Forms(NamedTuple):
    F: ufl.Form
    J: ufl.Form
    state: fd.Function
    control: fd.Function
    bcs: fd.DirichletBC


class Reached(Exception):
    """Ends a peer's optimiser."""


def forms(mesh: fd.MeshGeometry) -> Forms:
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(V), fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.TestFunction(V)
    x, dx = fd.SpatialCoordinate(mesh), fd.dx(degree=4)
    target = 4 * fd.sin(2 * fd.pi * x[0]) * fd.sin(fd.pi * x[1]) * fd.exp(x[0])
    return Forms((inner(grad(y), grad(v)) + y ** 3 * v - u * v) * dx, (y - target) ** 2 / 2 * dx,
                 y, u, fd.DirichletBC(V, 0, "on_boundary"))


def ours(mesh: fd.MeshGeometry, beta: float) -> Outcome:
    solution = SemismoothNewton(VariationalControlProblem(
        **forms(mesh)._asdict(), alpha=ALPHA, beta=beta, control_bounds=(-BOUND, BOUND))).solve()
    return Outcome(solution.objective, f"{len(solution.history)} Newton steps")


def lbfgsb(evaluate: Evaluate, lower: Vector, upper: Vector) -> None:
    scipy.optimize.minimize(evaluate, np.zeros_like(lower), jac=True, method="L-BFGS-B",
                            bounds=scipy.optimize.Bounds(lower, upper),
                            options={"ftol": 0, "gtol": 0})


def tao(evaluate: Evaluate, lower: Vector, upper: Vector) -> None:
    """TAO's bounded quasi-Newton method with a line search."""
    def callback(solver: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        try:
            objective, gradient.array[:] = evaluate(x.array_r)
        except Reached:
            # An exception must not cross PETSc. A zero gradient ends the solve as well.
            objective, gradient.array[:] = 0, 0
        return objective

    x, *bounds = (PETSc.Vec().createWithArray(a) for a in (np.zeros_like(lower), lower, upper))
    solver = PETSc.TAO().create()
    solver.setType("bqnls")
    solver.setObjectiveGradient(callback, x.duplicate())
    solver.setVariableBounds(bounds)
    solver.setTolerances(0, 0, 0)
    solver.solve(x)
    solver.destroy()


class Peer(NamedTuple):
    optimiser: Callable[[Evaluate, Vector, Vector], None]
    parameters: Mapping[str, object]
    """The solver parameters for the state and adjoint equations."""
    warm: bool = True
    """Whether each state solve starts from the state before."""


# The objective is wanted to 1e-6, so the equations are solved no further than that needs.
_INEXACT = {"snes_rtol": 1e-4, "ksp_type": "cg", "ksp_rtol": 1e-4}
_MULTIGRID = _INEXACT | {"pc_type": "mg", "mg_levels_ksp_type": "richardson",
                         "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor"}
_ONE_FACTOR = _INEXACT | {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps",
                          "snes_lag_preconditioner": -2, "snes_lag_preconditioner_persists": True}
PEERS = {"L-BFGS-B, default solver": Peer(lbfgsb, {}, warm=False),
         "L-BFGS-B, multigrid": Peer(lbfgsb, _MULTIGRID),
         "L-BFGS-B, one factorisation": Peer(lbfgsb, _ONE_FACTOR),
         "TAO, multigrid": Peer(tao, _MULTIGRID),
         "TAO, one factorisation": Peer(tao, _ONE_FACTOR)}


def theirs(peer: Peer, mesh: fd.MeshGeometry, beta: float, optimum: float) -> Outcome:
    F, J, y, u, bcs = forms(mesh)
    pyadjoint.continue_annotation()
    with pyadjoint.set_working_tape():
        first_guess = Control(y)
        fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, y, bcs),
                                      solver_parameters=peer.parameters).solve()
        state, misfit = Control(y), ReducedFunctional(fd.assemble(J), Control(u))
    pyadjoint.pause_annotation()

    # The unknowns are the parts of u times √(α × area), so that the Hessian is near the identity.
    areas = fd.assemble(fd.TestFunction(u.function_space()) * fd.dx).dat.data_ro
    scale, signs = np.sqrt(ALPHA * areas), np.array([[1], [-1]] if beta else [[1]])
    price = beta * areas / scale
    objectives: list[float] = []

    def done() -> bool:
        return bool(objectives) and abs(objectives[-1] - optimum) <= TOLERANCE * optimum

    def evaluate(x: Vector) -> tuple[float, Vector]:
        parts = x.reshape(len(signs), -1)
        if not done():
            u.dat.data_wo[:] = (signs * parts).sum(axis=0) / scale
            objectives.append(float(misfit(u)) + x @ x / 2 + (parts @ price).sum())
        if done() or len(objectives) >= _MOST_EVALUATIONS:
            raise Reached
        slope = misfit.derivative().dat.data_ro / scale
        if peer.warm:
            first_guess.update(state.tape_value())
        return objectives[-1], (signs * slope + parts + price).ravel()

    upper = np.tile(BOUND * scale, len(signs))
    try:
        peer.optimiser(evaluate, 0 * upper if beta else -upper, upper)
    except Reached:
        pass
    return Outcome(objectives[-1], f"{len(objectives)} evaluations" + ", MISSED" * (not done()))


def timed(name: str, n: int, beta: float, optimum: float = 0) -> tuple[float, Outcome]:
    """The seconds and the outcome of fd_bddc or a peer, on a new mesh of n cells a side."""
    if name in PEERS and PEERS[name].parameters.get("pc_type") == "mg":
        mesh = fd.MeshHierarchy(fd.UnitSquareMesh(_COARSEST, _COARSEST),
                                (n // _COARSEST).bit_length() - 1)[-1]
    else:
        mesh = fd.UnitSquareMesh(n, n)
    start = clock.start()
    outcome = theirs(PEERS[name], mesh, beta, optimum) if name in PEERS else ours(mesh, beta)
    return time.perf_counter() - start, outcome


def compare(n: int, beta: float, peers: list[str]) -> dict[str, tuple[float, Outcome]]:
    results = {"fd_bddc": timed("fd_bddc", n, beta)}
    return results | {name: timed(name, n, beta, results["fd_bddc"][1].objective) for name in peers}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=256, choices=[2 ** k for k in range(5, 11)],
                        help="cells a side")
    parser.add_argument("--betas", type=float, nargs="+", default=[BETA, 0], metavar="BETA")
    parser.add_argument("--peers", nargs="+", default=list(PEERS), choices=PEERS, metavar="PEER",
                        help="of: " + "; ".join(PEERS))
    arguments = clock.parse_for_one_core(parser)
    # Firedrake says this whenever one of pyadjoint's copies of the solver sets up multigrid.
    warnings.filterwarnings("ignore", "Creating new TransferManager")

    print(header("β", "solver", "seconds", "over fd_bddc", "objective", "work"))
    for beta in arguments.betas:
        compare(32, beta, arguments.peers)
        results = compare(arguments.cells, beta, arguments.peers)
        for name, (seconds, (objective, work)) in results.items():
            print(f"| {beta:g} | {name} | {seconds:.2f} | {seconds / results['fd_bddc'][0]:.1f} | "
                  f"{objective:.9f} | {work} |", flush=True)


if __name__ == "__main__":
    main()
