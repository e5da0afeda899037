"""With gamma = 0 the state's bounds hold exactly, or an error says that they cannot."""

import firedrake as fd
import numpy as np
import pytest
from checks import assert_close
from firedrake import ConvergenceError
from paper_problems import boundary, distributed, state_constrained
from scipy.optimize import nnls

from fd_bddc import ControlProblem, SemismoothNewton


def test_experiment_3_is_the_limit_of_its_penalties():
    mesh, gamma = fd.UnitSquareMesh(64, 64), fd.Constant(0)
    solver = SemismoothNewton(state_constrained(mesh, gamma))
    exact = solver.solve()
    assert exact.state.dat.data_ro.max() <= 0.01 and exact.state_violation == 0
    assert len(solver.solve(exact).history) == 0
    square = fd.assemble(exact.state_multiplier ** 2 * fd.dx(scheme="KMV", degree=1))
    for value in 1e-6, 1e-8, 1e-10, 1e-12:
        gamma.assign(value)
        penalised = solver.solve(exact)
        # The multiplier bounds what the penalty can gain, and for a small γ gives it.
        assert -1e-12 < exact.objective - penalised.objective < value * square / 2 + 1e-12
    assert_close(penalised.state_multiplier, exact.state_multiplier, 1e-3)
    gamma.assign(0)
    assert len(solver.solve(penalised).history) <= 3


@pytest.mark.quick
def test_against_a_dense_quadratic_programme():
    """Its dual is a least-squares problem in the multiplier λ ≥ 0, which SciPy solves."""
    mesh = fd.UnitSquareMesh(10, 10)
    problem = state_constrained(mesh, 0)
    solution, V, x = SemismoothNewton(problem).solve(), problem.V, fd.SpatialCoordinate(mesh)
    v, U = fd.TestFunction(V), solution.control.function_space()
    free = np.setdiff1d(np.arange(V.dim()), fd.DirichletBC(V, 0, "on_boundary").nodes)
    A = fd.assemble(fd.inner(fd.grad(fd.TrialFunction(V)), fd.grad(v)) * fd.dx).M.values
    B = fd.assemble(fd.TrialFunction(U) * v * fd.dx).M.values
    mass, area = fd.assemble(v * fd.dx).dat.data_ro[free], 1 / U.dim()
    target = fd.Function(V).interpolate(10 * (fd.sin(2 * fd.pi * x[0]) + x[1])).dat.data_ro[free]
    S = np.linalg.solve(A[np.ix_(free, free)], B[free])
    response = S @ np.linalg.solve(S.T @ (mass[:, None] * S) + 0.1 * area * np.eye(U.dim()), S.T)
    root = np.linalg.cholesky(response)
    force, _ = nnls(root.T, np.linalg.solve(root, response @ (mass * target) - 0.01))
    assert solution.state_multiplier.dat.data_ro[free] == pytest.approx(force / mass, abs=1e-5)
    assert solution.state.dat.data_ro[free] == pytest.approx(response @ (mass * target - force))
    assert ((solution.active_sets["state_upper"].dat.data_ro[free] == 1) == (force > 0)).all()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("problem", [distributed, boundary])
def test_two_bounds_and_a_bounded_sparse_control(problem):
    mesh = fd.UnitSquareMesh(24, 24)
    exact, penalised = (SemismoothNewton(problem(mesh, state_bounds=(-0.05, 0.1), gamma=gamma),
                                         parameters).solve()
                        for gamma, parameters in ((0, {}), (1e-11, {"pc_type": "lu"})))
    assert exact.objective == pytest.approx(penalised.objective, rel=1e-8)
    y, multiplier = exact.state.dat.data_ro, exact.state_multiplier.dat.data_ro
    assert np.array_equal(y, np.clip(y + multiplier, -0.05, 0.1))


@pytest.mark.parallel([1, 2])
def test_bounds_that_no_control_can_meet():
    V = fd.FunctionSpace(fd.UnitSquareMesh(16, 16), "CG", 1)
    source, bc = fd.Constant(0), fd.DirichletBC(V, 0, "on_boundary")
    data = {"target": 1, "alpha": 1e-4, "gamma": 0, "control_bounds": (-30, 30), "bcs": bc}
    solver = SemismoothNewton(ControlProblem(V, source=source, state_bounds=(None, 0.3), **data))
    # With the control at its lower bound, the state peaks at 0.3 for a source of 34.085.
    for value in 90, 34.1:
        source.assign(value)
        with pytest.raises(ConvergenceError, match="No control.*can meet state_bounds.*Widen"):
            solver.solve()
    source.assign(34)
    assert solver.solve().state_violation == 0
    with pytest.raises(ConvergenceError, match="bcs hold the state 0.1 beyond"):
        SemismoothNewton(ControlProblem(V, state_bounds=(0.1, None), **data)).solve()
