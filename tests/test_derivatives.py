"""A solve is a block on pyadjoint's tape, whose derivatives are those of the optimum."""

import derivative_draws
import derivative_problems as problems
import firedrake as fd
import numpy as np
import pytest
from derivative_problems import Data, size_of, taping
from firedrake import Constant, DirichletBC, Function, assemble, ds, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional
from pytest import approx

from fd_bddc import (
    ControlProblem,
    Dt,
    SemismoothNewton,
    Series,
    TransientControlProblem,
    VariationalControlProblem,
    continuation,
)
from fd_bddc._firedrake import set_values, values_of
from fd_bddc.newton.linear.solver import LinearSolver

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
TIGHT = {"snes_rtol": 1e-12, "fd_bddc_subdomain_size": 4}
PARTS = ("state", "adjoint", "control", "objective", "multiplier", "state_multiplier", "costs",
         "constraint_multipliers", "state_violation")


def of_all_parts(solution):
    """A functional in which each part of a solution counts about equally, unless it is zero."""
    sizes = [size_of(getattr(solution, name)) for name in PARTS]
    return sum(size / float(size) / number for number, size in enumerate(sizes, 2) if size)


def pairing(gradient, change):
    own = values_of(gradient) @ values_of(change)
    return own if change.ufl_element().family() == "Real" else change.comm.allreduce(own)


def like(function, values):
    result = Function(function.function_space())
    set_values(result, values)
    return result


def assert_differentiable(value, data):
    """For each datum, the remainder of Taylor's formula is of second order.

    No datum may be without effect, and the tangent agrees with the gradient.
    """
    for name, datum in data.items():
        reduced, values = ReducedFunctional(value, Control(datum)), values_of(datum).copy()
        noise = np.random.default_rng(datum.comm.rank).uniform(0.5, 1, len(values))
        change = like(datum, values * (noise if len(values) > 1 else 1))
        slope = pairing(reduced.derivative(), change)
        assert reduced.tlm(change) == approx(slope, rel=1e-7), name
        remainders = [reduced(like(datum, values + step * values_of(change))) - value - step * slope
                      for step in (4e-4, 2e-4)]
        assert slope and remainders[0] / remainders[1] >= 2 ** 1.9, (name, slope, remainders)
        assert reduced(datum) == approx(value, rel=1e-11)


def check_data(make, *names):
    """Those of a problem's data that are named, or else all."""
    problem, data = make()
    with taping() as stop:
        data.refresh()
        value = of_all_parts(SemismoothNewton(problem, TIGHT).solve())
        stop()
        assert_differentiable(value, {name: data[name] for name in names or data})


@pytest.mark.parametrize("make", problems.PROBLEMS, ids=lambda make: make.__name__)
def test_taylor_order_of_every_datum(make):
    check_data(make)


@pytest.mark.parallel(2)
def test_taylor_order_in_parallel():
    check_data(problems.penalised)
    check_data(problems.several, "shape", "readings", "scale", "lower", "duty", "budget")
    check_data(problems.assimilation, "kappa", "nominal", "lower", "most", "budget")


@pytest.mark.parametrize("kind, seed", [("steady", 0), ("features", 0), ("time", 0)])
def test_drawn_problems_in_any_units(kind, seed):
    assert derivative_draws.errors(kind, seed).max() < 1e-5


def test_mumps_takes_over_a_system_that_is_too_hard_for_bddc():
    """Navier–Stokes flow with α = 3e-10."""
    with pytest.warns((UserWarning, RuntimeWarning)) as caught:
        assert derivative_draws.errors("steady", 20, {}).max() < 1e-5
    assert any("goes on with MUMPS" in str(warning.message) for warning in caught)


def test_a_replay_starts_cold_if_its_warm_start_fails():
    """A conductivity with α = 1e-8, from whose optimum Newton does not find the one next to it."""
    assert derivative_draws.errors("steady", 22).max() < 1e-5


def test_one_heater_agrees_with_its_formula_on_firedrakes_own_tape():
    data = Data()
    (y, _, v), power = data.unknowns(), Function(data.R)
    kappa, alpha, target = data.field("kappa", data.U, 1), data.number("alpha", 1e-4), data.wave()
    F, bcs = (kappa * inner(grad(y), grad(v)) - power * v) * dx, DirichletBC(data.V, 0, (1, 3))
    with taping() as stop:
        ours = SemismoothNewton(VariationalControlProblem(
            F, (y - target) ** 2 / 2 * dx, state=y, control=power, bcs=bcs, alpha=alpha)).solve()
        found = assemble(ours.control * dx)
        unit = Function(data.V)
        fd.solve(fd.replace(F, {y: unit, power: Constant(1)}) == 0, unit, bcs)
        exact = assemble(unit * target * dx) / assemble((unit ** 2 + alpha) * dx)
        stop()
        controls = [Control(datum) for datum in data.values()]
        for gradient, expected in zip(*(ReducedFunctional(value, controls).derivative()
                                        for value in (found, exact)), strict=True):
            assert values_of(gradient) == approx(values_of(expected),
                                                 abs=1e-8 * abs(values_of(expected)).max())


@pytest.fixture
def solves(monkeypatch):
    """The results of the linear solves so far."""
    results, solve = [], LinearSolver.solve

    def counted(*arguments):
        results.append(solve(*arguments))
        return results[-1]

    monkeypatch.setattr(LinearSolver, "solve", counted)
    return results


@pytest.mark.parametrize("make", [problems.linear, problems.penalised, problems.nonlinear])
def test_a_gradient_takes_one_solve_by_bddc_and_the_objectives_takes_none(make, solves):
    problem, data = make()
    with taping() as stop:
        solution = SemismoothNewton(problem, {"fd_bddc_subdomain_size": 4}).solve()
        size, controls = size_of(solution.control), [Control(datum) for datum in data.values()]
        stop()
        solves.clear()
        ReducedFunctional(solution.objective, controls).derivative()
        assert not solves
        ReducedFunctional(size, controls).derivative()
    assert [(solved.solver, solved.iterations > 0) for solved in solves] == [("bddc", True)]


@pytest.mark.parametrize("parameters", [{"pc_type": "lu"}, {"ksp_rtol": 1e-2},
                                        {"fd_bddc_ksp_rtol": 1e-2}], ids=str)
def test_other_and_loose_linear_solvers_give_the_same_gradient(parameters):
    gradients = []
    for options in parameters, {}:
        problem, data = problems.linear(16)
        with taping() as stop:
            solver = SemismoothNewton(problem, options | {"fd_bddc_subdomain_size": 4}
                                      if "pc_type" not in options else options)
            size = size_of(solver.solve().state)
            stop()
            reduced = ReducedFunctional(size, Control(data["source"]))
            gradients.append(values_of(reduced.derivative()))
    assert gradients[0] == approx(gradients[1], abs=1e-6 * abs(gradients[1]).max())


@pytest.mark.quick
def test_each_solve_keeps_the_data_that_it_had():
    """They change between the solves and afterwards, in ways that pyadjoint does not see."""
    data, sigma = Data(), Constant(1)
    target, bc, alpha = data.wave(), DirichletBC(data.V, 0, 1), data.number("alpha", 1e-3)
    solver = SemismoothNewton(ControlProblem(data.V, target=target, alpha=alpha, sigma=sigma,
                                             bcs=bc, control_bounds=(-6, 6)), TIGHT)
    with taping() as stop:
        value = size_of(solver.solve().state)
        for step in 1, 2:
            target.dat.data[:] += 0.3
            sigma.dat.data[:] = 2 * step
            bc.set_value(step / 5)
            if step == 1:
                value += size_of((last := solver.solve()).control) / 100
        stop()
        before = values_of(target).copy(), values_of(last.control).copy()
        assert_differentiable(value, {"alpha": alpha})
    assert (float(alpha), float(sigma), float(bc.function_arg)) == (1e-3, 4, 0.4)
    assert np.array_equal(values_of(target), before[0])
    assert np.array_equal(values_of(solver.last_iterate.control), before[1])


def test_a_solution_may_be_the_datum_of_the_next_solve():
    """Each horizon starts from a state of the last, and stays near its control.

    The last solve follows a Series of the one before.
    """
    data, t = Data(6), Constant(0)
    (y, u, v), pair = data.unknowns(), data.V * data.U
    ends = [Function(pair) for _ in range(2)]
    for number, end in enumerate(ends):
        set_values(data.setdefault(f"end{number}", end), 1.0 + number)
    loads, nominal = Series([0, 1], ends).subfunctions, Function(data.U)
    problem = TransientControlProblem(
        (Dt(y) * v + inner(grad(y), grad(v)) - (u + loads[0] * loads[1]) * v) * dx,
        (y - data.wave()) ** 2 / 2 * dx, state=y, control=u, time=t, times=[0, 0.3, 0.6],
        alpha=1e-2, control_target=nominal)
    with taping() as stop:
        solver = SemismoothNewton(problem, TIGHT)
        for _ in range(2):
            solution = solver.solve()
            y.assign(solution.state[1:][0])
            nominal.assign(solution.control[-1])
        seen = Series(solution.times, solution.state)
        last = SemismoothNewton(TransientControlProblem(
            (Dt(y) * v + inner(grad(y), grad(v)) - u * v) * dx, (y - seen) ** 2 / 2 * dx, state=y,
            control=u, time=t, times=solution.times, alpha=1e-2), TIGHT).solve()
        value = size_of(last.snapshot(-1).state)
        stop()
        assert_differentiable(value, data)


@pytest.mark.parallel([1, 2])
def test_a_boundary_control_on_its_own_mesh_and_on_another():
    data, other = Data(), Data().mesh
    problem = ControlProblem(data.V, target=data.wave(), alpha=data.number("alpha", 1e-2), sigma=1,
                             control_on=ds((1, 3)))
    with taping() as stop:
        solution = SemismoothNewton(problem, TIGHT).solve()
        value = sum(assemble(fd.SpatialCoordinate(mesh)[0] * solution.control_on(mesh) ** 2 * ds)
                    for mesh in (data.mesh, other))
        stop()
        assert_differentiable(value, data)


def test_continuation_is_differentiated_on_its_last_mesh():
    coarse, fine = Data(4), Data(8)
    targets = {data.mesh: data.wave() for data in (coarse, fine)}
    with taping() as stop:
        value = size_of(continuation(lambda mesh, gamma: ControlProblem(
            targets[mesh].function_space(), target=targets[mesh], alpha=1e-3, sigma=1, gamma=gamma,
            state_bounds=(None, 0.2)), targets, solver_parameters=TIGHT).control)
        stop()
        assert_differentiable(value, fine)


def test_at_a_kink_the_derivative_lies_between_those_of_the_two_sides():
    """The control is (target − β)/(1 + α) everywhere, or zero."""
    data = Data()
    problem = ControlProblem(data.V, target=data.number("target", 1), alpha=1, beta=1, sigma=1)
    with taping() as stop:
        total = assemble(SemismoothNewton(problem).solve().control * dx)
        stop()
        reduced = ReducedFunctional(total, Control(data["target"]))
        assert -1e-9 <= values_of(reduced.derivative())[0] <= 0.5 + 1e-9
        for target, slope in (0.9, 0), (1.1, 0.5):
            reduced(Function(data.R, val=target))
            assert values_of(reduced.derivative()) == approx([slope])


def test_a_bound_and_a_constraint_that_say_the_same():
    """The control is at its bound, and its integral at the same value. Neither may move alone."""
    data = Data()
    y, u, v = data.unknowns()
    problem = VariationalControlProblem(
        (inner(grad(y), grad(v)) + (y - u) * v) * dx, (y - data.number("target", 2)) ** 2 / 2 * dx,
        state=y, control=u, alpha=1e-2, control_bounds=(None, 1),
        constraints=[(u * dx, None, data.number("budget", 1))])
    with taping() as stop:
        total = assemble(SemismoothNewton(problem).solve().control * dx)
        stop()
        reduced = ReducedFunctional(total, [Control(datum) for datum in data.values()])
        by_target, by_budget = reduced.derivative()
    assert values_of(by_target) == approx([0], abs=1e-7)
    assert -1e-7 <= values_of(by_budget)[0] <= 1 + 1e-7


def test_what_has_no_derivative_raises():
    data, kappa = Data(), Constant(1)
    alpha, one = data.number("alpha", 1e-2), Function(data.R, val=1)
    with taping() as stop:
        data.mesh.coordinates.assign(data.mesh.coordinates + (
            shift := Function(data.mesh.coordinates.function_space())))
        problem = ControlProblem(data.V, target=data.wave(), alpha=alpha, kappa=kappa, sigma=1,
                                 source=data.number("source", 1), beta=assemble(one * dx) / 100)
        solver = SemismoothNewton(problem)
        objective = solver.solve().objective
        iterate, state = solver.last_iterate.objective, size_of(problem.state_for(1))
        stop()
        for value, datum, words in [
                (objective, shift, "coordinates of a mesh"),
                (objective, kappa, "Constant.* Assign"), (objective, one, "AdjFloat.* Assign"),
                (iterate, alpha, "an iterate"), (state, data["source"], "state_for")]:
            with pytest.raises(NotImplementedError, match=words):
                ReducedFunctional(value, Control(datum)).derivative()
        for datum, words in (shift, "coordinates of a mesh"), (kappa, "Constant"):
            with pytest.raises(NotImplementedError, match=words):
                ReducedFunctional(objective, Control(datum)).tlm(datum)


@pytest.mark.quick
def test_a_hessian_raises_and_a_bad_replay_loses_nothing():
    problem, data = problems.linear()
    with taping() as stop:
        training = problem.state_for(1)  # It does not depend on α, so it does not get in the way.
        value = assemble((SemismoothNewton(problem, TIGHT).solve().state - training) ** 2 * dx)
        stop()
        reduced = ReducedFunctional(value, Control(data["alpha"]))
        reduced.derivative()
        with pytest.raises(NotImplementedError, match="no second derivatives"):
            reduced.hessian(Function(data.R, val=1))
        with pytest.raises(ValueError, match="alpha takes the value -1"):
            reduced(Function(data.R, val=-1))
        assert float(data["alpha"]) == 1e-3 and reduced(data["alpha"]) == value
        assert_differentiable(value, {"alpha": data["alpha"]})


def test_a_component_that_pyadjoint_cannot_follow_is_refused():
    data = Data()
    wind = Function(fd.VectorFunctionSpace(data.mesh, "CG", 1))
    problem = ControlProblem(data.V, target=1, alpha=1, sigma=1, source=wind.sub(0))
    with taping(), pytest.raises(ValueError, match=r"f.sub\(i\).* Write f\[i\]"):
        SemismoothNewton(problem).solve()


def test_an_unknown_in_the_data_counts_with_its_values():
    data = Data()
    y, _, v = data.unknowns()
    u = data.field("control", data.U, 2)
    F, J = (inner(grad(y), grad(v)) + (y - u) * v) * dx, y ** 2 / 2 * dx
    with pytest.warns(UserWarning, match="holds the state.* before the solve"):
        VariationalControlProblem(F, J, state=y, control=u, alpha=1, control_bounds=(None, y + 1))
    with taping() as stop:
        value = size_of(SemismoothNewton(VariationalControlProblem(
            F, J, state=y, control=u, alpha=1, control_target=u), TIGHT).solve().state)
        stop()
        assert_differentiable(value, data)
