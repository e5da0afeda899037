"""The behaviour of SemismoothNewton and its Solution."""

import gc
import weakref
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from checks import LU, assert_close, assert_optimal, assert_right, cellwise
from firedrake import Constant, ConvergenceError, conditional, ds, dx, sin
from paper_problems import boundary, distributed, state_constrained, wave

from fd_bddc import ControlProblem, SemismoothNewton, continuation
from fd_bddc.problems import laws
from fd_bddc.progress import progress
from fd_bddc.solutions.transfer import Guess

pytestmark = pytest.mark.quick
SMALL = {"fd_bddc_subdomain_size": 4}


@pytest.fixture
def mesh():
    return fd.UnitSquareMesh(16, 16)


@pytest.mark.parametrize("control_on", [dx, dx(7), ds, ds((2, 4))], ids=str)
def test_everything_at_once(mesh, control_on):
    mesh = fd.RelabeledMesh(mesh, [cellwise(mesh, conditional(wave(mesh) > 0, 1, 0))], [7])
    V, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    data = {"target": 2 * wave(mesh), "alpha": 1e-4 * (1 + x), "beta": 1e-3 * (1 + y),
            "control_bounds": (-2 - y, 1 + 20 * x * y), "gamma": 1e-3,
            "state_bounds": (0.02 * x - 0.03, 0.1 + y / 9),
            "sigma": 1 + x, "kappa": 1 + x * y, "source": sin(3 * y), "flux": -x / 2,
            "bcs": [fd.DirichletBC(V, y / 9, 1)], "control_on": control_on}
    solution = SemismoothNewton(ControlProblem(V, **data), SMALL).solve()
    assert_optimal(solution, V, **data)
    assert solution.state_violation > 0 and "exceeds" in str(solution)


@pytest.mark.parametrize("bounds", [(1, 9), (-9, -1), (0, 9), (2, 2)])
def test_bounds_that_exclude_zero(mesh, bounds):
    V = fd.FunctionSpace(mesh, "CG", 1)
    data = {"target": wave(mesh), "alpha": 1e-4, "beta": 1e-3, "control_bounds": bounds,
            "bcs": [fd.DirichletBC(V, 0, "on_boundary")]}
    assert_optimal(SemismoothNewton(ControlProblem(V, **data), SMALL).solve(), V, **data)


@pytest.mark.parametrize("beta, source", [(1e-3, 0), (100, 0), (100, 1), (0, 1)])
def test_boundary_control_of_a_floating_state(mesh, beta, source):
    V = fd.FunctionSpace(mesh, "CG", 1)
    data = {"target": wave(mesh) + 1, "alpha": 1e-4, "beta": beta, "control_bounds": (-2, 3),
            "source": source, "control_on": ds}
    solution = SemismoothNewton(ControlProblem(V, **data), SMALL).solve()
    if beta == 100 and not source:
        assert solution.state.dat.data_ro == pytest.approx(1) and not solution.control.dat.norm
    else:
        assert_optimal(solution, V, **data)


def test_boundary_control_follows_moved_coordinates(mesh):
    solver = SemismoothNewton(boundary(mesh), SMALL)
    solver.solve()
    mesh.coordinates.dat.data[:, 0] *= 2
    expected = SemismoothNewton(boundary(fd.RectangleMesh(16, 16, 2, 1)), SMALL).solve()
    assert solver.solve().objective == pytest.approx(expected.objective, rel=1e-10)


def test_active_sets_partition_the_cells_and_describe_the_control(mesh):
    solution = SemismoothNewton(distributed(mesh, state_bounds=(-0.1, 0.1), gamma=0.1)).solve()
    sets = {name: f.dat.data_ro == 1 for name, f in solution.active_sets.items()}
    u, y = solution.control.dat.data_ro, solution.state.dat.data_ro
    expected = {"lower": u == -30, "upper": u == 30, "zero": u == 0, "positive": (u > 0) & (u < 30),
                "negative": (u < 0) & (u > -30), "state_lower": y < -0.1, "state_upper": y > 0.1}
    assert sets.keys() == expected.keys()
    assert all((sets[name] == expected[name]).all() for name in sets)
    assert solution.state_violation == pytest.approx(abs(y).max() - 0.1) and abs(y).max() > 0.1


def test_sweep_reads_constants_and_neither_compiles_nor_partitions(mesh, monkeypatch):
    alpha, beta, gamma = Constant(1e-3), Constant(0), Constant(1)
    bounds = {"state_bounds": (None, 0.1)}
    solver = SemismoothNewton(distributed(mesh, alpha, beta, gamma=gamma, **bounds), SMALL)
    expected = SemismoothNewton(distributed(mesh, 1e-5, 1e-3, gamma=0.01, **bounds), SMALL).solve()
    first = solver.solve(expected)
    kept = first.state.copy(deepcopy=True)
    monkeypatch.setattr("fd_bddc.subdomains.mesh_decomposition.Partition", None)
    monkeypatch.setattr("pyop2.compilation.make_so", None)
    alpha.assign(1e-5), beta.assign(1e-3), gamma.assign(0.01)
    second = solver.solve(first)
    assert_close(second.control, expected.control)
    assert_close(first.state, kept, 0)
    assert len(solver.solve(second).history) == 0


def test_steps_are_the_solve_and_the_monitor_shows_them(mesh, capfd):
    problem = distributed(mesh)
    solution = SemismoothNewton(problem, SMALL).solve()
    assert capfd.readouterr() == ("", "")
    iterates = list(SemismoothNewton(problem, SMALL | {"snes_monitor": None}).steps())
    assert [len(s.history) for s in iterates] == list(range(1, len(solution.history) + 1))
    assert iterates[-1].objective == solution.objective != iterates[0].objective
    lines = capfd.readouterr().out.splitlines()
    assert len(lines) == len(iterates) + 1
    assert f"zero {solution.active_sets['zero'].dat.data_ro.sum():.0f}," in lines[-1]


def test_plain_newton_cycles_where_the_line_search_converges():
    problem = distributed(fd.UnitSquareMesh(32, 32), alpha=1e-8)
    with pytest.raises(ConvergenceError, match="cycle"):
        SemismoothNewton(problem, {"snes_linesearch_type": "basic", "snes_max_it": 40}).solve()
    assert len(assert_right(problem).history) < 40


@pytest.mark.parametrize("problem", [
    partial(distributed, alpha=1e-12, beta=0), partial(distributed, alpha=1e6),
    partial(distributed, state_bounds=(-0.05, 0.1), gamma=1e-10),
    partial(state_constrained, gamma=1e-14)])
def test_extreme_parameters_need_no_tuning(problem):
    problem = problem(fd.UnitSquareMesh(32, 32))
    found, direct = (SemismoothNewton(problem, p).solve() for p in (SMALL, {"pc_type": "lu"}))
    assert found.objective == pytest.approx(direct.objective, rel=1e-9)


def test_zero_data_give_zero_from_any_start(mesh):
    guess = SemismoothNewton(distributed(mesh)).solve()
    problem = ControlProblem(guess.state.function_space(), target=0, alpha=1, sigma=1)
    assert SemismoothNewton(problem).solve(guess).objective == 0


@pytest.mark.parametrize("parameters", [
    {"ksp_type": "gmres"}, {"fd_bddc_ksp_type": "preonly"}, {"pc_type": "cholesky"},
    {"mat_type": "aij"}, {"ksp_type": "fgmres", "fd_bddc_ksp_type": "gmres"},
    {"fd_bddc_ksp_rtol": 1e-2}, {"fd_bddc_ksp_pc_side": "right"}])
def test_other_linear_solvers(mesh, parameters):
    assert_right(distributed(mesh), parameters if "pc_type" in parameters else SMALL | parameters)


def test_options_from_the_command_line(mesh):
    options = fd.PETSc.Options("mine_")
    options["snes_max_it"], options["pc_type"] = 1, "lu"
    try:
        solver = SemismoothNewton(distributed(mesh), {"snes_max_it": 9}, "mine")
        with pytest.raises(ConvergenceError, match="snes_max_it = 1"):
            solver.solve()
    finally:
        del options["snes_max_it"], options["pc_type"]
    assert solver._paper_system().pc.getType() == "lu"


@pytest.mark.parametrize("length, scale", [(1e-3, 1), (1e3, 1), (1, 1e8), (1, 1e-8), (1e-6, 1e8)])
@pytest.mark.parametrize("control_on", [dx, ds], ids=str)
def test_units_do_not_matter(length, scale, control_on):
    def solve(L, Y):
        mesh = fd.SquareMesh(20, 20, L)
        V, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh) / Constant(L)
        U, area = (Y / L ** 2, 1) if control_on is dx else (Y / L, L)
        return U, SemismoothNewton(ControlProblem(
            V, target=Constant(Y) * sin(6 * x) * y, alpha=1e-4 * area * (Y / U) ** 2,
            beta=1e-3 * area * Y ** 2 / U, control_bounds=(-9 * U, 9 * U), control_on=control_on,
            state_bounds=(None, 0.2 * Y), gamma=0.1, bcs=fd.DirichletBC(V, 0, 1)), SMALL).solve()

    (_, plain), (unit, scaled) = solve(1, 1), solve(length, scale)
    assert scaled.objective == pytest.approx(plain.objective * (length * scale) ** 2, rel=1e-9)
    assert scaled.control.dat.data_ro / unit == pytest.approx(plain.control.dat.data_ro, abs=1e-6)
    assert len(scaled.history) <= len(plain.history) + 1


@pytest.mark.parallel([1, 3])
def test_guess_is_interpolated_between_unrelated_meshes():
    for coarse, fine in [(fd.UnitSquareMesh(5, 7), fd.UnitSquareMesh(16, 13, diagonal="right")),
                         (fd.UnitCubeMesh(2, 3, 2), fd.UnitCubeMesh(5, 4, 5))]:
        f = fd.Function(fd.FunctionSpace(coarse, "CG", 1)).interpolate(wave(coarse) + 1)
        V = fd.FunctionSpace(fine, "CG", 1)
        found = fd.Function(V)
        found.dat.data[:] = Guess(f, f).on(V)[1]
        assert_close(found, fd.Function(V).interpolate(f), 1e-12)


def test_guess_beyond_its_mesh_comes_from_a_nearby_cell():
    coarse, fine = fd.UnitSquareMesh(40, 40), fd.UnitSquareMesh(23, 31)
    fine.coordinates.assign(1.1 * fine.coordinates)
    x, y = (fd.Function(fd.FunctionSpace(coarse, "CG", 1)).interpolate(axis)
            for axis in fd.SpatialCoordinate(coarse))
    found = np.column_stack(Guess(x, y).on(fd.FunctionSpace(fine, "CG", 1)))
    points = fine.coordinates.dat.data_ro
    inside = (points <= 1).all(axis=1)
    assert found[inside] == pytest.approx(points[inside], abs=1e-12)
    assert found == pytest.approx(np.minimum(points, 1), abs=2 / 40)


def test_continuation_follows_h_squared_and_frees_each_mesh():
    meshes, gammas = [], []

    def make(n):
        gc.collect()
        assert not any(mesh() for mesh in meshes)
        return fd.UnitSquareMesh(n, n)

    def problem_on(mesh, gamma):
        meshes.append(weakref.ref(mesh.topology)), gammas.append(gamma)
        return state_constrained(mesh, gamma)

    solution = continuation(problem_on, (partial(make, n) for n in (8, 12, 24)))
    assert gammas == pytest.approx(1 / np.square([8, 12, 24]))
    direct = SemismoothNewton(state_constrained(fd.UnitSquareMesh(24, 24), 24 ** -2)).solve()
    assert solution.objective == pytest.approx(direct.objective, rel=1e-10)
    with pytest.raises(ValueError, match="meshes"):
        continuation(problem_on, [], initial_guess=solution)


def test_progress_shows_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    assert list(progress("abc", "Sweep")) == ["a", "b", "c"]
    assert "3/3" in capsys.readouterr().out


@pytest.mark.parametrize("problem", [distributed, boundary])
def test_two_fields_take_the_steps_of_four(problem):
    problem = problem(fd.UnitSquareMesh(16, 16), state_bounds=(None, 0.1), gamma=0.1)
    tight = {"fd_bddc_subdomain_size": 4, "fd_bddc_ksp_rtol": 1e-13}
    solver = SemismoothNewton(problem, tight)
    two = list(solver.steps())
    assert len(solver._linear._solver.x.array_r) == 2 * problem.V.dim()
    assert solver._paper_system().getOperators()[0].size[0] > 2 * problem.V.dim()
    assert len(solver._linear._solver.x.array_r) == 2 * problem.V.dim()
    four = list(SemismoothNewton(problem, tight | {"mat_type": "aij"}).steps())
    for found, expected in zip(two, four, strict=True):
        assert_close(found.adjoint, expected.adjoint, 1e-9)


@pytest.mark.parallel([1, 3])
def test_blocks_of_any_size_give_the_same_steps(monkeypatch):
    mesh = fd.UnitSquareMesh(9, 8)
    x, y = fd.SpatialCoordinate(mesh)
    V = fd.FunctionSpace(mesh, "CG", 1)
    data = dict(target=wave(mesh), alpha=1e-4 * (1 + x), beta=1e-3 * y, source=x,
                control_bounds=(-9 - y, 9 + x), state_bounds=(-0.1 - x / 9, 0.1 + y / 9),
                gamma=0.1, bcs=[fd.DirichletBC(V, 0, "on_boundary")])
    whole = SemismoothNewton(ControlProblem(V, **data)).solve()
    monkeypatch.setattr(laws, "_BLOCK", 7)
    blocked = SemismoothNewton(ControlProblem(V, **data)).solve()
    assert_optimal(blocked, V, **data)
    assert blocked.state_violation == pytest.approx(whole.state_violation)
    assert [step.step_length for step in blocked.history] == pytest.approx(
        [step.step_length for step in whole.history])


def test_curved_cells_keep_four_fields():
    flat = fd.UnitSquareMesh(10, 10)
    x, y = fd.SpatialCoordinate(flat)
    mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "CG", 2)).interpolate(
        fd.as_vector([x + y * y / 2, y + x * x / 3])))
    problem = distributed(mesh)
    solution = assert_right(problem, {"fd_bddc_subdomain_size": 4, "fd_bddc_ksp_rtol": 1e-13})
    assert len(solution.history) == len(SemismoothNewton(problem, LU).solve().history)
