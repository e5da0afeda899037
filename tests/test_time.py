"""Control in time meets reference values, exact solutions, and other ways to say the same."""

import firedrake as fd
import numpy as np
import pytest
import transient_problems as problems
from checks import run_python
from control_problems import real
from firedrake import Constant, Function, pi, sin
from transient_problems import evenly
from variational_problems import diffusion, ds, dx, posed, unknowns

from fd_bddc import Dt, SemismoothNewton, Series, TransientControlProblem, continuation
from fd_bddc.common import threads

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def solved(data, parameters=None, guess=None):
    return SemismoothNewton(TransientControlProblem(**data), parameters).solve(guess)


def assert_direct_way(solution):
    assert len(solution.history) <= 60
    assert "mumps" not in {step.linear_solver for step in solution.history}


def assert_frames(found, expected, rtol=1e-7):
    size = max(fd.COMM_WORLD.allgather(abs(expected.values).max(initial=0)))
    assert size > 0 and found.values == pytest.approx(expected.values, abs=rtol * size)


def assert_same(found, expected):
    assert found.objective == pytest.approx(expected.objective, rel=1e-9)
    assert_frames(found.state, expected.state, 1e-6)


@pytest.mark.parametrize("problem", problems.REFERENCES, ids=lambda problem: problem.__name__)
def test_reference_objectives(problem):
    solution, (objective, multipliers) = solved(problem()), problems.REFERENCES[problem]
    assert solution.objective == pytest.approx(objective, rel=1e-7)
    assert solution.constraint_multipliers == pytest.approx(multipliers, rel=2e-4)
    assert sum(solution.costs.values()) == pytest.approx(solution.objective, rel=1e-14)
    assert_direct_way(solution)


@pytest.mark.parallel(3)
def test_reference_objectives_in_parallel():
    for problem in problems.moving_pattern, problems.oven, problems.first_state:
        test_reference_objectives(problem)


def test_the_oven_under_an_exact_cap():
    data = problems.oven() | {"gamma": 0}
    exact, nearly = solved(data), solved(data | {"gamma": 1e-7})
    assert_direct_way(exact)
    assert exact.state.values.max() == pytest.approx(1.25, abs=1e-12)
    assert exact.state_violation == 0 and exact.state_multiplier.values.min() >= 0
    # A penalty's objective rises to that of the exact bound. Its slope in γ is the penalty over γ.
    gap = exact.objective - nearly.objective
    assert nearly.costs["penalty"] * 0.99 <= gap <= 1e-4 * exact.objective


@pytest.mark.parametrize("problem", [problems.moving_pattern, problems.oven, problems.first_state,
                                     problems.pulsing_lid], ids=lambda problem: problem.__name__)
def test_a_direct_solve_agrees(problem):
    direct = solved(problem(4, 4), {"pc_type": "lu"})
    assert {step.linear_solver for step in direct.history} == {"mumps"}
    assert_same(solved(problem(4, 4)), direct)


def test_the_midpoint_rule_converges_at_second_order():
    excesses, errors = [], []
    for n in 8, 16, 32:
        data = problems.manufactured(n)
        solution, x = solved(data), fd.SpatialCoordinate(data["state"].function_space().mesh())
        excesses.append(solution.objective - 0.176601)
        errors.append(fd.assemble((solution.state[-1] - problems.mode(x)) ** 2 * dx) ** 0.5)
    assert excesses[1:] == pytest.approx([1.62e-3, 4.05e-4], rel=1e-2)
    assert -np.diff(np.log2([excesses, errors])) == pytest.approx(2, abs=0.15)


def heat_with_sines(n):
    """The parts of the two examples of DOpElib, on (0, π)² with S = sin x₁ sin x₂."""
    y, u, v, x = unknowns(fd.FunctionSpace(fd.SquareMesh(n, n, pi), "CG", 2))
    return y, v, sin(x[0]) * sin(x[1]), Dt(y) * v + diffusion(y, v)


def test_an_exact_amplitude():
    (y, v, S, heat), t = heat_with_sines(12), Constant(0)
    u, best = real(y), (3 - 2 * t - 3 * fd.exp(-2 * t)) * S / 4
    solution = solved(posed(y, u, (heat - u * S * v) * dx,
                            (y - best - (12 - 8 * t) * S / pi ** 2) ** 2 / 2 * dx, "on_boundary",
                            time=t, times=evenly(1, 32), theta=0.5, alpha=1))
    assert solution.objective == pytest.approx(26 / (3 * np.pi ** 2) + 1 / 6, rel=1e-3)
    assert np.asarray(solution.control) == pytest.approx(1 - (np.arange(32) + 0.5) / 32, abs=1e-3)


def test_an_exact_static_field():
    """The control and the state are S. A lumped control is of first order on the boundary."""
    errors = []
    for n in 8, 16:
        y, v, S, heat = heat_with_sines(n)
        u = Function(fd.FunctionSpace(y.function_space().mesh(), "CG", 1))
        y.interpolate(S)
        target = S * (2 * np.e ** 2 - 1) / (np.e ** 2 - 1)
        solution = solved(posed(y, u, (heat - 2 * u * v) * dx, None, "on_boundary", static=[u],
                                final=(y - target) ** 2 / 2 * dx, times=evenly(1, n), theta=0.5,
                                alpha=1))
        errors.append([solution.objective - 2.88382, *(
            fd.assemble((f - S) ** 2 * dx) ** 0.5 for f in (solution.state[-1], solution.control))])
    assert solution.objective == pytest.approx(2.88382, rel=1e-2)
    assert (np.log2(np.divide(*errors)) > [1.8, 1.8, 1.4]).all()


WITH_IRKSOME = """
from irksome import BackwardEuler, Dt, MeshConstant, TimeStepper
from firedrake import *
import numpy as np, pytest
from fd_bddc import SemismoothNewton, TransientControlProblem, VariationalControlProblem

mesh = UnitIntervalMesh(12)
V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
y, u, v = Function(V), Function(FunctionSpace(mesh, "DG", 0)), TestFunction(V)
t, dt = map(MeshConstant(mesh).Constant, (0, 1))
y.interpolate(x)
F = (Dt(y) * v + inner(grad(y), grad(v)) + (y ** 3 - u - t) * v) * dx
data = dict(J=(y - t) ** 2 * dx, state=y, control=u, alpha=1e-3, bcs=DirichletBC(V, sin(t), 1))
times = [0, 0.1, 0.3, 0.4, 1]
solution = SemismoothNewton(TransientControlProblem(F, time=t, times=times, **data)).solve()
assert float(t) == 0 and abs(solution.control.values).max() > 1

with pytest.raises(ValueError, match="F has a second time derivative"):
    TransientControlProblem(F + Dt(y, 2) * v * dx, time=t, times=times, **data)
with pytest.raises(ValueError, match="F holds Dt.*Use TransientControlProblem"):
    VariationalControlProblem(F, **data)

stepper = TimeStepper(F, BackwardEuler(), t, dt, y, bcs=data["bcs"], stage_type="value",
                      solver_parameters={"snes_rtol": 1e-13})
for n, control in enumerate(solution.control):
    t.assign(times[n]), dt.assign(times[n + 1] - times[n]), u.assign(control)
    stepper.advance()
    print(abs(y.dat.data_ro - solution.state.values[n + 1]).max())
"""


def test_irksome_takes_the_same_form_and_finds_the_same_state():
    """Irksome cannot be imported once UFL has processed a form, so it gets a process of its own."""
    assert list(map(float, run_python("-c", WITH_IRKSOME).split())) == pytest.approx([0] * 4,
                                                                                     abs=1e-8)


class Rod:
    """A small problem whose data are Functions, or what is given in their place."""

    def __init__(self, n=10):
        V = fd.FunctionSpace(fd.UnitIntervalMesh(n), "CG", 1)
        self.V, self.t, self.kappa = V, Constant(0), Constant(0.3)
        self.y, self.u, self.v, (self.x,) = unknowns(V)
        self.y.interpolate(self.x / 2)

    def field(self, offset, slope=0):
        function = Function(self.V)
        function.dat.data_wo[:] = offset + slope * self.V.mesh().coordinates.dat.data_ro
        return function

    def data(self, source=None, target=None, wall=0, **more):
        y, u, v = self.y, self.u, self.v
        source = self.field(1) if source is None else source
        target = self.field(0, 3) if target is None else target
        F = (Dt(y) * v + self.kappa * diffusion(y, v) - (u + source) * v) * dx
        return posed(y, u, F, (y - target) ** 2 / 2 * dx, 1, wall, **{
            "time": self.t, "times": [0, 0.1, 0.3, 0.6, 0.7, 1], "theta": 0.6, "alpha": 1e-2,
            "beta": 1e-2, "control_bounds": (-1, 4)} | more)


def test_a_series_stands_for_its_expression():
    rod, knots = Rod(), [-1, 0.45, 2]
    shapes = [rod.field(*pair) for pair in [(1, 1), (0, 3), (0.2, 0), (1, 2), (0.7, 0.2)]]
    factor = 1 + abs(rod.t - 0.45)

    def data(source, target, wall, most, cap):
        return rod.data(source, target, wall, control_bounds=(-1, most), state_bounds=(None, cap),
                        gamma=1e-2)

    expected = solved(data(*(factor * shape for shape in shapes)))
    assert expected.state_violation > 0 and fd.COMM_WORLD.allreduce(
        expected.active_sets["upper"].values.sum())
    frames = [[Function(rod.V).assign((1 + abs(knot - 0.45)) * shape) for knot in knots]
              for shape in shapes]
    assert_same(solved(data(*(Series(knots, row) for row in frames))), expected)

    together = [Function(fd.MixedFunctionSpace([rod.V] * 5)) for _ in knots]
    for function, column in zip(together, zip(*frames, strict=True), strict=True):
        for part, frame in zip(function.subfunctions, column, strict=True):
            part.dat.data_wo[:] = frame.dat.data_ro
    assert_same(solved(data(*Series(knots, together).subfunctions)), expected)


def test_a_series_of_readings_and_one_of_numbers():
    """With these, the problem needs no `time`."""
    rod = Rod()
    P = fd.FunctionSpace(fd.VertexOnlyMesh(rod.V.mesh(), [[0.33], [0.8]]), "DG", 0)
    load = fd.assemble(rod.v * dx)

    def data(readings, number):
        plain = rod.data(wall=number)
        return plain | {"F": plain["F"] - number * load,
                        "J": (fd.interpolate(rod.y, P) - readings) ** 2 * fd.dx(P.mesh())}

    series = (Series([0, 1], [Function(V).assign(value) for value in (1, 2)])
              for V in (P, real(rod.y).function_space()))
    assert_same(solved(data(*series) | {"time": None}), solved(data(1 + rod.t, 1 + rod.t)))


def test_data_need_only_be_valid_where_they_count():
    """A control's data count within each step, and the state's at its end."""
    rod = Rod()
    t, cut = rod.t, fd.min_value(rod.t, 0.9)

    def data(early, late):
        return rod.data(alpha=(1 - early) / 100, control_bounds=(0, 4 * (0.95 - early)),
                        state_bounds=(None, 1), gamma=late - 0.09)

    assert_same(solved(data(t, t)), solved(data(cut, fd.max_value(t, 0.1))))


def test_a_control_that_acts_for_a_while_is_not_called_powerless():
    y, u, v, _ = unknowns(fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1))
    t, end = Constant(0), Constant(0.5)
    F = (Dt(y) * v + diffusion(y, v)) * dx - fd.conditional(t < end, u, 0) * v * ds(1)
    data = posed(y, u, F, (y - 1) ** 2 * dx, time=t, times=evenly(1, 5), alpha=1e-2)
    problem = TransientControlProblem(**data)
    solution = SemismoothNewton(problem).solve()
    assert solution.control.values[:2].all() and not solution.control.values[2:].any()
    assert_frames(problem.state_for(solution.control), solution.state)
    end.assign(0.1)
    with pytest.warns(UserWarning, match="The control cannot act"):
        TransientControlProblem(**data)


def test_a_solutions_states_make_a_series():
    """They are the state of zero control, so that control is the best."""
    rod = Rod()
    data = rod.data()
    idle = TransientControlProblem(**data).state_for(0)
    solution = solved(rod.data(target=Series(data["times"], idle), beta=0))
    assert solution.objective < 1e-20
    assert_frames(solution.state, idle)


@pytest.mark.quick
def test_state_for():
    rod = Rod()
    problem = TransientControlProblem(**(data := rod.data()))
    solution, times = SemismoothNewton(problem).solve(), np.array(data["times"])
    assert_frames(problem.state_for(solution.control), solution.state)
    ramp = problem.state_for(9 * rod.t)
    assert_frames(problem.state_for(9 * (0.6 * times[1:] + 0.4 * times[:-1])), ramp)
    assert_frames(problem.state_for(Series([0, 1], [rod.field(0), rod.field(9)])), ramp)
    as_source = rod.data(Series([0, 1], [rod.field(1), rod.field(10)]))
    assert_frames(TransientControlProblem(**as_source).state_for(0), ramp)


@pytest.mark.parallel(2)
def test_series_and_state_for_in_parallel():
    test_a_series_stands_for_its_expression()
    test_state_for()


@pytest.mark.parametrize("problem", [problems.oven, problems.first_state, problems.pulsing_lid],
                         ids=lambda problem: problem.__name__)
def test_state_for_each_kind_of_control(problem):
    problem = TransientControlProblem(**problem(4, 3))
    solution = SemismoothNewton(problem).solve()
    assert_frames(problem.state_for(solution.control), solution.state, 1e-6)


@pytest.mark.parametrize("sparsity, is_static", [("components", False), ("groups", False),
                                                 ("components", True)])
def test_largest_beta(sparsity, is_static):
    rod = Rod()
    data = rod.data(sparsity=sparsity, static=[rod.u] * is_static)
    largest = TransientControlProblem(**data).largest_beta()
    above, below = (solved(data | {"beta": share * largest}) for share in (1.001, 0.999))
    assert above.costs["control"] == 0 < below.costs["control"]


def test_continuation():
    seen = []

    def problem_on(mesh, gamma):
        seen.append(gamma)
        rod = Rod(len(mesh.coordinates.dat.data_ro) - 1)
        return TransientControlProblem(**rod.data(
            times=evenly(1, round(gamma ** -0.5)), state_bounds=(None, 1), gamma=gamma))

    meshes = [fd.UnitIntervalMesh(n) for n in (5, 10, 20)]
    solution = continuation(problem_on, meshes)
    assert seen == pytest.approx([1 / 25, 1 / 100, 1 / 400])
    cold = SemismoothNewton(problem_on(meshes[-1], seen[-1])).solve()
    assert_same(solution, cold)
    assert len(solution.history) < len(cold.history)


@pytest.mark.quick
def test_a_second_solve_reads_the_data_again():
    rod, alpha = Rod(), Constant(1e-2)
    frames, wall = [rod.field(1), rod.field(2, -1)], rod.field(0)
    data = rod.data(Series([0, 1], frames), wall=wall, alpha=alpha)
    solver = SemismoothNewton(TransientControlProblem(**data))
    last = solver.solve()
    for changed, value in (rod.kappa, 0.1), (rod.y, 0.4), (frames[0], -1), (wall, 1), (alpha, 0.1):
        changed.assign(value)
        before, last = last, solver.solve(last if changed is wall else None)
        assert abs(last.objective / before.objective - 1) > 1e-3
        assert_same(last, solved(data))
    assert len(solver.solve(last).history) <= 1


def test_the_users_functions_are_left_alone():
    rod = Rod()
    series = Series([0, 1], [rod.field(1), rod.field(2)])
    rod.t.assign(7), rod.u.assign(0.25)
    watched = rod.t, rod.y, rod.u, series, *series.functions
    before = [item.dat.data_ro.copy() for item in watched]

    def is_untouched():
        return all(np.array_equal(item.dat.data_ro, values)
                   for item, values in zip(watched, before, strict=True))

    problem = TransientControlProblem(**rod.data(series))
    assert is_untouched()
    assert all(is_untouched() for _ in SemismoothNewton(problem).steps())
    problem.state_for(rod.t), problem.largest_beta()
    assert is_untouched()
    with pytest.raises(fd.ConvergenceError):
        SemismoothNewton(problem, {"snes_max_it": 1}).solve()
    assert is_untouched()


@pytest.mark.parametrize("problem", [problems.oven, problems.stop_the_front, problems.first_state],
                         ids=lambda problem: problem.__name__)
def test_other_steps_compile_nothing(problem, monkeypatch):
    solved(problem(4, 3))
    for name in "firedrake.tsfc_interface.tsfc_compile_form", "pyop2.compilation.load":
        monkeypatch.setattr(name, lambda *_, name=name, **__: pytest.fail(f"{name} was called."))
    data = problem(4, 7)
    assert len(solved(data | {"times": data["times"] * 0.9}).state) == 8


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(threads, "_cores", lambda: set(range(8)))
    monkeypatch.setattr(threads, "_quota", lambda: np.inf)
    one, three = (solved(problems.moving_pattern(), {"fd_bddc_threads": count}) for count in (1, 3))
    assert one.history == three.history
    assert np.array_equal(one.control.values, three.control.values)
