"""The ways to use fd_bddc: its own Newton method, or the preconditioner under a user's form."""

from collections.abc import Iterator
from dataclasses import replace

import firedrake as fd
from firedrake import dx
from ufl import Form
from ufl.core.expr import Expr

from benchmarks.peers import GMRES, NEWTON, Parameters
from benchmarks.problems import LUMPED, Outcome, Problem
from fd_bddc import SemismoothNewton, Solution

#: Newton and GMRES as for the peers. Only the preconditioner differs.
OWN_FORM = {**NEWTON, **GMRES, "mat_type": "matfree", "pc_type": "python",
            "pc_python_type": "fd_bddc.BDDC"}


def semismooth_newton(problems: list[Problem], parameters: Parameters) -> Iterator[Outcome]:
    """A new solver for each problem, started from the last solution."""
    solution = None
    for problem in problems:
        solution = SemismoothNewton(problem.for_fd_bddc(), parameters).solve(solution)
        yield _outcome(solution, problem)


def sweep(problems: list[Problem], parameters: Parameters) -> Iterator[Outcome]:
    """One solver for problems that differ in β only, started each time from the last solution."""
    beta, solution = fd.Constant(problems[0].beta), None
    solver = SemismoothNewton(replace(problems[0], beta=beta).for_fd_bddc(), parameters)
    for problem in problems:
        beta.assign(problem.beta)
        solution = solver.solve(solution)
        yield _outcome(solution, problem)


def _outcome(solution: Solution, problem: Problem) -> Outcome:
    # A baseline may be older than `control_on`.
    return Outcome.of(solution, lambda: solution.control_on(problem.mesh)
                      if hasattr(solution, "control_on") else solution.control)


def own_form(problem: Problem, fields: int, parameters: Parameters) -> Outcome:
    """A distributed control's optimality system as it is written on paper, neither scaled nor
    reordered, in (y, p) or in (y, p, u, μ)."""
    V, U = fd.FunctionSpace(problem.mesh, "CG", 1), fd.FunctionSpace(problem.mesh, "DG", 0)
    W = fd.MixedFunctionSpace([V, V, U, U][:fields])
    z, target = fd.Function(W), problem.nodal_target()
    (y, p, *cellwise), (v, q, *cellwise_tests) = fd.split(z), fd.TestFunctions(W)
    u = cellwise[0] if cellwise else problem.control(p)
    F = (problem.misfit(y, target) * v * LUMPED + problem.elliptic(p, v)
         + problem.elliptic(y, q) - u * q * problem.midpoints)
    if cellwise:
        F += _control_equations(problem, p, *cellwise, *cellwise_tests)
    bcs = [fd.DirichletBC(W.sub(field), 0, "on_boundary") for field in (0, 1)]
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, z, bcs),
                                           solver_parameters={**OWN_FORM, **parameters})
    solver.solve()
    return Outcome(problem.objective(y, u, target), solver.snes.getIterationNumber(),
                   solver.snes.getLinearSolveIterations(), lambda: u)


def _control_equations(problem: Problem, p: Expr, u: Expr, mu: Expr, w: Expr, eta: Expr) -> Form:
    """The gradient equation, and the complementarity of u and its multiplier μ."""
    alpha = fd.Constant(problem.alpha)
    return ((alpha * u - p + mu) * w + (u - problem.control(alpha * u + mu)) * eta) * dx(degree=1)
