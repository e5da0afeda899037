"""What Newton's method promises on the way: its records, its best point, and its warm starts."""

import firedrake as fd
import numpy as np
import pytest
from certificate import objections
from firedrake import ConvergenceError, dx, grad, inner
from paper_problems import distributed, state_constrained

from fd_bddc import SemismoothNewton, Solution, VariationalControlProblem

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def plateau(n, **changes):
    """The state lies on its bound where the control is zero, so the bound is degenerate."""
    mesh = fd.UnitSquareMesh(n, n)
    points = mesh.coordinates.dat.data
    shifts = np.random.default_rng(0).uniform(-0.25, 0.25, points.shape) / n
    points += (0 < points) * (points < 1) * shifts
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, u, v = fd.Function(V), fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.TestFunction(V)
    target = fd.Function(V).interpolate(fd.sin(5 * x[0] + 3 * x[1]))
    return target, dict(
        F=(inner(grad(y), grad(v)) - u * v) * dx, J=(y - target) ** 2 / 2 * dx, state=y, control=u,
        alpha=1e-5, beta=1e-4, control_bounds=(-40, 60), control_target=0, state_bounds=(None, 0.1),
        gamma=0, bcs=[fd.DirichletBC(V, 0, "on_boundary")]) | changes


def test_steps_under_an_exact_bound_hardly_grow_with_the_mesh():
    steps = []
    for n in 32, 256:
        solution = SemismoothNewton(VariationalControlProblem(**plateau(n)[1])).solve()
        assert {step.linear_solver for step in solution.history} == {"bddc"}
        assert solution.state_violation < 1e-6
        assert solution.state.dat.data_ro.max() == pytest.approx(0.1, abs=1e-6)
        steps.append(len(solution.history))
    assert steps[1] <= steps[0] + 10 <= 35


@pytest.mark.parametrize("changes", [{}, {"alpha": 1e-9, "state_bounds": (None, 9), "gamma": 1}],
                         ids=["exact bound", "tiny alpha"])
def test_warm_starts_are_far_better_nearby_and_never_much_worse(changes):
    target, data = plateau(32, **changes)
    solver = SemismoothNewton(VariationalControlProblem(**data), {"fd_bddc_subdomain_size": 8})
    guess = solver.solve()
    for factor, share in (1.001, 0.5), (-3, 1.5):
        target.assign(factor * target)
        cold, warm = solver.solve(), solver.solve(guess)
        assert not objections(data, warm, [1])
        assert len(warm.history) <= share * len(cold.history)


def test_a_failure_leaves_the_best_iterate():
    problem = distributed(fd.UnitSquareMesh(32, 32), alpha=1e-8)
    solver = SemismoothNewton(problem, {"snes_linesearch_type": "basic", "snes_max_it": 8})
    iterates = []
    with pytest.raises(ConvergenceError, match="last_iterate holds that point"):
        iterates.extend(solver.steps())
    best = min(iterates, key=lambda iterate: iterate.history[-1].residual)
    assert solver.last_iterate.objective == best.objective != iterates[-1].objective


@pytest.mark.parametrize("parameters, name", [
    ({}, "bddc"), ({"fd_bddc_primal": "edges"}, "bddc"), ({"pc_type": "lu"}, "mumps")])
def test_each_record_names_its_method_and_its_solver(parameters, name, tmp_path):
    solution = SemismoothNewton(state_constrained(fd.UnitSquareMesh(24, 24), 0), parameters).solve()
    assert {step.linear_solver for step in solution.history} == {name}
    assert [solution.history[i].method for i in (0, -1)] == ["newton", "interior point"]
    solution.save(tmp_path / "solution.h5")
    assert Solution.load(tmp_path / "solution.h5").history == solution.history


def test_a_default_that_is_spelt_out_changes_nothing():
    problem = distributed(fd.UnitSquareMesh(48, 48))
    spelt_out = {"fd_bddc_primal": "auto", "pc_type": "python", "pc_python_type": "fd_bddc.BDDC"}
    assert SemismoothNewton(problem, spelt_out).solve().history == SemismoothNewton(
        problem).solve().history
