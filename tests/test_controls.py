"""Several controls, sensors and constraints meet reference values and independent solutions."""

import control_problems as problems
import firedrake as fd
import numpy as np
import pytest
from checks import assert_close
from control_problems import misfit_at, real, scattered, state_of
from firedrake import Constant, Function, exp
from paper_problems import distributed
from scipy.optimize import lsq_linear, minimize
from variational_problems import diffusion, ds, dx, on_square, posed, unknowns

from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.problems.group_law import GroupLaw

SMALL = {"fd_bddc_subdomain_size": 4}
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def solved(data, parameters=None, guess=None):
    return SemismoothNewton(VariationalControlProblem(**data), parameters).solve(guess)


def numbers(solution):
    return np.hstack([control.dat.data_ro for control in solution.control])


@pytest.mark.parametrize("problem", problems.REFERENCES, ids=lambda problem: problem.__name__)
def test_reference_objectives(problem):
    solution, (objective, multipliers) = solved(problem()), problems.REFERENCES[problem]
    assert solution.objective == pytest.approx(objective, rel=1e-8)
    assert solution.constraint_multipliers == pytest.approx(multipliers, rel=1e-4)
    assert len(solution.history) <= 20
    assert {step.linear_solver for step in solution.history} == {"bddc"}
    assert list(solution.costs) == ["misfit", "control", "sparsity", "penalty"]
    assert sum(solution.costs.values()) == pytest.approx(solution.objective, rel=1e-14)


@pytest.mark.parallel(3)
def test_reference_objectives_in_parallel():
    for problem in problems.five_heaters, problems.log_conductivity, problems.wall_and_patch:
        test_reference_objectives(problem)


@pytest.mark.parametrize("parameters", [
    {"pc_type": "lu"}, {"ksp_type": "gmres", "pc_type": "python"}, {"ksp_rtol": 1e-11},
    {"mat_type": "aij", "pc_type": "python", "pc_python_type": "fd_bddc.BDDC"}], ids=str)
def test_other_linear_solvers_take_sensors_and_numbers(parameters):
    for problem in problems.five_heaters, problems.log_conductivity:
        assert solved(problem(), parameters).objective == pytest.approx(
            problems.REFERENCES[problem][0], rel=1e-8)


@pytest.mark.quick
def test_heaters_under_an_exact_cap_agree_with_a_dense_solver():
    data = problems.five_heaters(20) | {"gamma": 0}
    y, powers, solution = data["state"], data["control"], solved(data)
    units = [state_of(data["F"], y, dict(zip(powers, map(Constant, row), strict=True)), [])
             for row in np.eye(5)]
    Y = np.column_stack([unit.dat.data_ro for unit in units])

    def objective(P):
        y.dat.data[:] = Y @ P
        return fd.assemble(data["J"]) + 1e-3 * P.sum()

    dense = minimize(objective, np.zeros(5), method="SLSQP", bounds=[(0, 3)] * 5, tol=1e-14,
                     constraints={"type": "ineq", "fun": lambda P: [4.5 - P.sum(), *(1.4 - Y @ P)]})
    assert solution.objective == pytest.approx(dense.fun, rel=1e-8)
    assert numbers(solution) == pytest.approx(dense.x, abs=1e-5)
    assert solution.state_violation == 0


@pytest.mark.parametrize("problem, n", [(problems.five_heaters, 40), (problems.sensors, 48),
                                        (problems.log_conductivity, 24)])
def test_counts_do_not_grow_with_the_mesh(problem, n):
    coarse, fine = (solved(problem(size)).history for size in (n, 4 * n))
    assert len(fine) <= len(coarse) + 5
    assert max(s.linear_iterations for s in fine) <= max(s.linear_iterations for s in coarse) + 5


@pytest.mark.parallel([1, 3])
def test_point_sources_seen_by_strain_gauges_on_quadrilaterals():
    """One source is a Cofunction times a number, and two are an integral over points."""
    mesh = fd.UnitSquareMesh(9, 7, quadrilateral=True)
    mesh.coordinates.dat.data[:, 0] *= 1 + mesh.coordinates.dat.data_ro[:, 1] / 3
    y, _, v, x = unknowns(V := fd.FunctionSpace(mesh, "CG", 2))
    first, second = real(y), real(y, 2)
    here, there = (fd.FunctionSpace(fd.VertexOnlyMesh(mesh, points), "DG", 0)
                   for points in ([[0.3, 0.4]], [[0.8, 0.2], [0.5, 0.8]]))
    load = fd.assemble(fd.interpolate(v, fd.Cofunction(here.dual()).assign(1)))
    strength = second[0] + second[1] * x[0]
    F = diffusion(y, v) * dx - fd.interpolate(strength * v, there) * fd.dx(there.mesh())
    F -= first * load
    readings = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, scattered(6)), "DG", 0)
    J = (fd.interpolate(y.dx(0) + y, readings) - 0.3) ** 2 / 2 * fd.dx(readings.mesh())
    data = posed(y, [first, second], F, J, "on_boundary", alpha=0, control_bounds=(-0.2, 0.3))
    solution, columns = solved(data, SMALL), []
    for source in load, *(fd.assemble(fd.interpolate(v, Function(there).interpolate(
            weight).riesz_representation("l2"))) for weight in (Constant(1), x[0])):
        fd.solve(diffusion(fd.TrialFunction(V), v) * dx == source, unit := Function(V), data["bcs"])
        columns.append(mesh.comm.allreduce(
            Function(readings).interpolate(unit.dx(0) + unit).dat.data_ro.tolist()))
    dense = lsq_linear(np.transpose(columns), np.full(6, 0.3), (-0.2, 0.3), "bvls")
    assert dense.active_mask.any() and not dense.active_mask.all()
    assert numbers(solution) == pytest.approx(dense.x, abs=1e-8)
    assert solution.objective == pytest.approx(dense.cost, rel=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e7])
def test_a_conductivity_and_a_source_are_recovered_with_no_cost(unit):
    y, u, v, x = on_square(12)
    kappa, source = real(y).assign(unit), real(y)
    F = (kappa / Constant(unit) * diffusion(y, v) - Constant(unit) * source * v) * dx
    F -= x[1] * v * ds(2)
    data = posed(y, [kappa, source], F, None, 1, alpha=0, control_bounds={kappa: (unit / 99, None)})
    truth = state_of(F, y, {kappa: Constant(7 * unit), source: Constant(-3 / unit)}, data["bcs"])
    solution = solved(data | {"J": misfit_at(scattered(5), y, truth)}, SMALL)
    assert numbers(solution) == pytest.approx([7 * unit, -3 / unit], rel=1e-7)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_a_source_is_located_from_a_strength_of_zero(unit):
    """At the first guess its place has no effect, and so nothing tells the unit of that."""
    y, u, v, x = on_square(12)
    place, strength = real(y).assign(0.5), real(y)
    F = (diffusion(y, v) - strength * exp(-10 * (x[0] - place) ** 2) * v) * dx
    data = posed(y, [place, strength], F, None, "on_boundary", alpha=0)
    truth = state_of(F, y, {place: Constant(0.37), strength: Constant(40)}, data["bcs"])
    solution = solved(data | {"J": Constant(unit) * (y - truth) ** 2 * dx}, SMALL)
    assert numbers(solution) == pytest.approx([0.37, 40], rel=1e-7)


@pytest.mark.parallel([1, 2])
def test_numbers_alone_hold_a_floating_state():
    y, u, v, x = on_square(12)
    left, right = real(y), real(y)
    F = diffusion(y, v) * dx - left * v * ds(1) - right * v * ds(2)
    solution = solved(posed(y, [left, right], F, (y - 5 - 3 * x[0]) ** 2 / 2 * dx, alpha=0,
                            control_bounds={right: (None, 2)}), SMALL)
    assert numbers(solution) == pytest.approx([-2, 2], rel=1e-8)
    assert_close(solution.state, Function(y.function_space()).interpolate(5.5 + 2 * x[0]), 1e-8)


def test_a_cost_in_j_is_the_same_as_alpha():
    y, u, v, x = on_square(12)
    data = posed(y, u, (diffusion(y, v) - u * v) * dx, (y - x[0]) ** 2 / 2 * dx, 1, alpha=1e-2,
                 beta=1e-2, control_bounds=(-1, 1.5))
    tight = SMALL | {"snes_rtol": 1e-11}
    moved = solved(data | {"J": data["J"] + 9e-3 / 2 * u ** 2 * dx, "alpha": 1e-3}, tight)
    plain = solved(data, tight)
    assert moved.objective == pytest.approx(plain.objective, rel=1e-10)
    assert_close(moved.control, plain.control, 1e-7)
    # A bound on the control's energy acts as the same cost, whose weight is its multiplier.
    energy = fd.assemble(plain.control ** 2 / 2 * dx)
    constraints = [(u ** 2 / 2 * dx, None, energy)]
    bounded = solved(data | {"alpha": 1e-3, "constraints": constraints}, SMALL)
    assert bounded.constraint_multipliers == pytest.approx([9e-3], rel=1e-6)
    assert_close(bounded.control, plain.control, 1e-7)


def test_the_cheapest_control_that_meets_a_constraint():
    """J is zero, so only the constraint gives the problem a size. Its control is the adjoint's."""
    y, u, v, x = on_square(12)
    data = posed(y, u, (diffusion(y, v) - u * v) * dx, Constant(0) * y * dx, 1, alpha=1e-8,
                 control_bounds=(0, None), constraints=[(y * ds(2), 300, None)])
    fd.solve(diffusion(y, v) * dx - v * ds(2) == 0, y, data["bcs"])
    shape = Function(u.function_space()).interpolate(y)
    assert_close(solved(data, SMALL).control,
                 shape.assign(300 / fd.assemble(shape ** 2 * dx) * shape), 1e-8)


def test_a_constraints_bounds_are_read_by_each_solve():
    y, u, v, x = on_square(12)
    lower, upper = Constant(-9), Constant(9)
    solver = SemismoothNewton(VariationalControlProblem(**posed(
        y, u, (diffusion(y, v) - u * v) * dx, (y - x[0]) ** 2 / 2 * dx, 1, alpha=1e-2,
        constraints=[(y * dx, lower, upper)])), SMALL)
    solution = solver.solve()
    assert solution.constraint_multipliers == (0,)
    for ends, mean, sign in ((-1e20, 0.2), 0.2, 1), ((0.8, 9), 0.8, -1), ((0.1, 0.1), 0.1, 1):
        lower.assign(ends[0]), upper.assign(ends[1])
        solution = solver.solve(solution)
        assert fd.assemble(solution.state * dx) == pytest.approx(mean, rel=1e-8)
        assert np.sign(solution.constraint_multipliers) == sign


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(4))
def test_the_law_of_groups_minimises_its_cost(seed):
    random = np.random.default_rng(seed)
    leads = np.array([True, False, False, True, True, False] * 4)
    group, size = np.cumsum(leads) - 1, len(leads)
    lower = random.choice([-np.inf, -0.3, 0, 0.1], size, p=[0.4, 0.3, 0.2, 0.1])
    law = GroupLaw(random.choice([1.0, 1 + seed], size), random.choice([0, 0.5, 2], size)[group],
                   lower, random.choice([0.4, np.inf], size), leads=leads)
    mean, change = 2 * random.normal(size=(2, size))
    u = law(mean)

    def cost(values):
        return law.cost(values, np.ones(size)) + law.sparsity(values, np.ones(size)) - mean @ values

    assert all(cost(u) <= cost(np.clip(u + step, law.lower, law.upper)) + 1e-14 for step
               in 1e-4 * random.normal(size=(500, size)) * (random.random((500, size)) < 0.1))
    assert law.response(*law.derivative(law.sets(mean), u), change) == pytest.approx(
        (law(mean + 1e-7 * change) - u) / 1e-7, abs=1e-5)


@pytest.mark.parallel([1, 2])
def test_state_for_is_firedrakes_solution():
    data = problems.wall_and_patch(8)
    problem, x = VariationalControlProblem(**data), fd.SpatialCoordinate(data["F"].ufl_domain())
    given = [Function(data["control"][0].function_space()).interpolate(90 * x[1]), Constant(-4), 2]
    values = dict(zip(data["control"], given, strict=True))
    assert_close(problem.state_for(given), state_of(data["F"], data["state"], values, data["bcs"]),
                 1e-8)
    solution = SemismoothNewton(problem).solve()
    assert_close(problem.state_for(solution.control), solution.state, 1e-8)
    with pytest.raises(ValueError, match="list of 3 controls"):
        problem.state_for(given[:2])
    data = problems.log_conductivity(8)
    m = Function(data["state"].function_space())
    m.interpolate(-3 * fd.SpatialCoordinate(m.function_space().mesh())[0])  # Beyond its bounds.
    assert_close(VariationalControlProblem(**data).state_for(m),
                 state_of(data["F"], data["state"], {data["control"]: m}, data["bcs"]), 1e-8)


def zero_mean(n):
    y, u, v, x = on_square(n)
    return posed(y, u, (diffusion(y, v) - u * v) * dx, (y - exp(x[0])) ** 2 / 2 * dx, 1, alpha=1e-2,
                 constraints=[(u * dx, 0, 0)])


def insulated(n):
    y, u, v, x = on_square(n)
    return posed(y, u, (diffusion(y, v) - u * v) * dx, (y - exp(x[0])) ** 2 / 2 * dx, alpha=1e-2)


@pytest.mark.parametrize("problem, n", [
    (problems.five_heaters, 10), (problems.sensors, 12), (problems.whole_forces, 2),
    (problems.log_conductivity, 8), (zero_mean, 8), (insulated, 8)])
def test_the_controls_vanish_from_the_largest_beta_on(problem, n):
    beta = Constant(1)
    posed_problem = VariationalControlProblem(**problem(n) | {"beta": beta})
    largest, solver = posed_problem.largest_beta(), SemismoothNewton(posed_problem)
    for share in 1.001, 0.999:
        beta.assign(share * largest)
        assert (solver.solve().costs["sparsity"] > 1e-12 * largest) == (share < 1)


@pytest.mark.parallel(2)
def test_the_largest_beta_in_parallel():
    for problem in problems.five_heaters, zero_mean:
        test_the_controls_vanish_from_the_largest_beta_on(problem, 10)


def test_the_papers_problem_answers_too():
    problem = distributed(fd.UnitSquareMesh(12, 12))
    solution = SemismoothNewton(problem).solve()
    assert_close(problem.state_for(solution.control), solution.state, 1e-8)
    for share in 1.001, 0.999:
        again = distributed(problem.V.mesh(), beta=share * problem.largest_beta())
        assert SemismoothNewton(again).solve().control.dat.data_ro.any() == (share < 1)


def test_two_walls_share_a_boundary():
    """Two controls with one cost are the same as one that acts in both places."""
    y, u, v, x = on_square(10)
    other, J = Function(u.function_space()), (y - x[0] * x[1]) ** 2 / 2 * dx
    one = solved(posed(y, u, diffusion(y, v) * dx - u * v * ds((2, 4)), J, 1, alpha=1e-2,
                       control_bounds=(0, 0.6)), SMALL)
    F = diffusion(y, v) * dx - u * v * ds(2) - other * v * ds(4)
    two = solved(posed(y, [u, other], F, J, 1, alpha=1e-2, control_bounds=(0, 0.6)), SMALL)
    assert two.objective == pytest.approx(one.objective, rel=1e-10)
    mesh = y.function_space().mesh()
    assert [fd.assemble(g * ds(side)) for g in two.control_on(mesh) for side in (2, 4)] == (
        pytest.approx([fd.assemble(one.control_on(mesh) * ds(2)), 0, 0,
                       fd.assemble(one.control_on(mesh) * ds(4))], abs=1e-9))
