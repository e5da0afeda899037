"""The linear solvers in time: which is chosen, that they agree, and their iteration counts."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner

from fd_bddc import Dt, SemismoothNewton, TransientControlProblem

TO_1E6 = {"ksp_rtol": 1e-6}


def drifting(n, steps=16, alpha=1e-4, kappa=1, wind=0, **more):
    mesh = fd.UnitSquareMesh(n, n)
    V, x, t = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), fd.Constant(0)
    y, u, v = fd.Function(V), fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.TestFunction(V)
    target = fd.sin(2 * np.pi * (x[0] - t / 2)) * fd.sin(2 * np.pi * x[1]) * fd.exp(2 * x[0]) / 6
    F = ((Dt(y) + inner(fd.Constant((wind, wind / 2)), grad(y)) - u) * v
         + fd.Constant(kappa) * inner(grad(y), grad(v))) * dx
    return TransientControlProblem(
        F, (y - target) ** 2 / 2 * dx, state=y, control=u, time=t,
        times=np.linspace(0, 1, steps + 1), bcs=fd.DirichletBC(V, 0, "on_boundary"), alpha=alpha,
        beta=1.8e-3, control_bounds=(-30, 30), **more)


def solve(problem, solver, parameters=None):
    solution = SemismoothNewton(problem, parameters).solve()
    assert {step.linear_solver for step in solution.history} == {solver}
    return solution


def most_iterations(solution):
    return max(step.linear_iterations for step in solution.history if step.method == "newton")


def assert_same(solution, direct):
    assert solution.objective == pytest.approx(direct.objective, rel=1e-9)
    for ours, theirs in zip(solution.control, direct.control, strict=True):
        assert fd.errornorm(theirs, ours) <= 1e-6 * fd.norm(theirs)


def test_bddc_agrees_with_a_direct_solve(alpha=1e-6, wind=0):
    problem = drifting(100, 2, alpha, wind=wind)
    assert_same(solve(problem, "bddc"), solve(problem, "mumps", {"pc_type": "lu"}))


@pytest.mark.parallel(2)
def test_in_parallel():
    test_bddc_agrees_with_a_direct_solve(alpha=1e-4, wind=10)
    problem = drifting(12, 4, 1e-6)
    assert_same(solve(problem, "sweeps"), solve(problem, "mumps", {"pc_type": "lu"}))


@pytest.mark.quick
def test_bddc_does_not_depend_on_threads():
    problem = drifting(100, 4)
    one, two = (solve(problem, "bddc", {"fd_bddc_threads": count}) for count in (1, 2))
    assert np.array_equal(one.control[-1].dat.data_ro, two.control[-1].dat.data_ro)


@pytest.mark.parametrize("alpha", [1e-4, 1e-6])
def test_iterations_hardly_grow(alpha):
    first, finer, longer = (most_iterations(solve(drifting(n, steps, alpha), "bddc", TO_1E6))
                            for n, steps in ((100, 8), (200, 8), (100, 32)))
    assert max(finer, longer) <= first + 5 <= 20


@pytest.mark.parametrize("kappa, wind", [(1e-3, 0), (1e-3, 1), (1, 10)])
def test_little_diffusion_and_a_wind(kappa, wind):
    assert most_iterations(solve(drifting(32, kappa=kappa, wind=wind), "sweeps", TO_1E6)) <= 40


def test_subdomains_that_remember_are_left_to_the_sweeps():
    solve(drifting(100, 4, alpha=1, kappa=1e-4), "sweeps")


@pytest.mark.quick
def test_an_exact_bound_needs_no_direct_solve():
    problem = drifting(16, 8, state_bounds=(None, 0.1), gamma=0)
    solution = solve(problem, "sweeps")
    assert solution.state_violation == 0
    assert solution.objective == pytest.approx(
        solve(problem, "mumps", {"pc_type": "lu"}).objective, rel=1e-8)


def test_another_preconditioner_is_refused():
    with pytest.raises(ValueError, match="preconditioner gamg, which cannot solve a problem in"):
        SemismoothNewton(drifting(4, 2), {"pc_type": "gamg"})
