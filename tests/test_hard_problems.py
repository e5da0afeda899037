"""Small, well-posed problems that are hard for their units, their bounds or their nonlinearity.

Each must be solved by BDDC, without a warning, and within its own number of steps.
"""

import firedrake as fd
import numpy as np
import pytest
from control_draws import linear_solvers
from firedrake import dot, ds, dx, grad, inner

from fd_bddc import SemismoothNewton, VariationalControlProblem

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def solve_within(steps, problem, guess=None):
    solution = SemismoothNewton(problem, {"snes_max_it": steps}).solve(guess)
    assert len(solution.history) <= steps
    assert linear_solvers(solution.history) == {"bddc"}
    return solution


def unknowns(mesh, space=fd.FunctionSpace):
    """A P1 state, a P0 control and a test function."""
    V = space(mesh, "CG", 1)
    return fd.Function(V), fd.Function(space(mesh, "DG", 0)), fd.TestFunction(V)


def like(function, expression):
    return fd.Function(function.function_space()).interpolate(expression)


def rectangles(mesh, *corners):
    """The indicator of the cells whose centres lie in some (left, right, bottom, top)."""
    x, y = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(
        mesh.coordinates).dat.data_ro.T
    indicator = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    for left, right, bottom, top in corners:
        indicator.dat.data[(left < x) & (x < right) & (bottom < y) & (y < top)] = 1
    return indicator


def test_a_small_signal_keeps_its_digits_on_a_large_offset():
    mesh = fd.UnitSquareMesh(48, 48)
    (y, u, v), x, level = unknowns(mesh), fd.SpatialCoordinate(mesh), fd.Constant(0)
    controls = []
    for offset in 0, 1e5:
        level.assign(offset)
        target = like(y, level + fd.sin(5 * x[0] + 3 * x[1]) / 100)
        controls.append(solve_within(60, VariationalControlProblem(
            (inner(grad(y), grad(v)) - u * v) * dx, (y - target) ** 2 / 2 * dx, state=y, control=u,
            alpha=1e-8, beta=1e-6, control_bounds=(-0.3, 0.3),
            bcs=fd.DirichletBC(y.function_space(), level, 1))).control)
    assert fd.errornorm(*controls) < 1e-4 * fd.norm(controls[0])


def test_a_centimetre_of_a_stiff_solid_in_si_units():
    objectives = []
    for side, stiffness in (1, 1), (0.01, 8e10):
        mesh, load = fd.SquareMesh(32, 32, side), stiffness / side ** 2
        y, u, v = unknowns(mesh, fd.VectorFunctionSpace)
        a, b = fd.SpatialCoordinate(mesh) / fd.Constant(side)
        error = y - like(y, fd.as_vector([fd.sin(5 * a + 3 * b), fd.cos(4 * a - 6 * b)]))
        stress = fd.Constant(stiffness) * (2 * fd.sym(grad(y)) + 49 * fd.div(y) * fd.Identity(2))
        objectives.append(solve_within(40, VariationalControlProblem(
            (inner(stress, grad(v)) - dot(u, v)) * dx, dot(error, error) / 2 * dx, state=y,
            control=u, alpha=1e-8 / load ** 2, beta=1e-4 / load, control_bounds=(None, 300 * load),
            bcs=fd.DirichletBC(y.function_space(), 0, (1, 2)))).objective / side ** 2)
    assert objectives[1] == pytest.approx(objectives[0], rel=1e-6)


def test_warm_starts_under_an_exact_bound():
    """Four heaters warm a circuit board's copper pad to 340 K, and no point beyond 345 K."""
    mesh, alpha = fd.RectangleMesh(60, 36, 0.1, 0.06), fd.Constant(1)
    T, power, v = unknowns(mesh)
    pad = rectangles(mesh, (0.035, 0.065, 0.02, 0.04))
    heaters = rectangles(mesh, (0.02, 0.028, 0.01, 0.018), (0.072, 0.08, 0.01, 0.018),
                         (0.024, 0.03, 0.036, 0.048), (0.068, 0.08, 0.04, 0.046))
    conduction = 1.6e-3 * (20 + 370 * pad) * inner(grad(T), grad(v))
    problem = VariationalControlProblem(
        (conduction + (20 * (T - 298) - heaters * power) * v) * dx, pad * (T - 340) ** 2 / 2 * dx,
        state=T, control=power, alpha=alpha, control_bounds=(0, 3e4), state_bounds=(None, 345),
        gamma=0)
    warm = None
    for value in 1e-8, 1e-9, 1e-10, 1e-11:
        alpha.assign(value)
        warm = solve_within(25, problem, warm)
    assert warm.objective == pytest.approx(solve_within(25, problem).objective, rel=1e-6)


def test_dirichlet_control_under_an_exact_bound_is_not_called_singular():
    """A problem of Mittelmann's, with the boundary values imposed by Nitsche's method."""
    mesh = fd.UnitSquareMesh(64, 64)
    (y, u, v), (a, b), normal = unknowns(mesh), fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    nitsche = (1280 * v - dot(grad(v), normal)) * (y - u) - dot(grad(y), normal) * v
    target = 3 + 5 * a * (a - 1) * b * (b - 1)
    solution = solve_within(18, VariationalControlProblem(
        (inner(grad(y), grad(v)) - 20 * v) * dx + nitsche * ds, (y - target) ** 2 / 2 * dx,
        state=y, control=u, alpha=1e-2, control_bounds=(1.6, 2.3), state_bounds=(None, 3.2),
        gamma=0))
    assert solution.objective == pytest.approx(0.334999476, rel=1e-6)


def test_a_monotone_reaction_of_two_species():
    mesh = fd.UnitSquareMesh(40, 40)
    (y, u, _), x = unknowns(mesh), fd.SpatialCoordinate(mesh)
    state = fd.Function(y.function_space() * y.function_space())
    (fed, seen), (v, w) = fd.split(state), fd.TestFunctions(state.function_space())
    first = inner(grad(fed), grad(v)) + (fed + fed ** 3 - u) * v
    second = 0.02 * inner(grad(seen), grad(w)) + (seen - fed) * w
    target = x[1] * fd.cos(fd.pi * x[0])
    solution = solve_within(15, VariationalControlProblem(
        (first + second) * dx(degree=4), (seen - target) ** 2 / 2 * dx(degree=4), state=state,
        control=u, alpha=1e-5, beta=1e-4, control_bounds=(-20, 20)))
    assert solution.objective == pytest.approx(0.00105823631601, rel=1e-6)


@pytest.mark.parametrize("alpha, objective", [(1, 0.149306128), (1e3, 1.252588463)],
                         ids=["a trial step inverts a cell", "the first guess is feasible"])
def test_a_rubber_beam_is_bent_by_three_radians(alpha, objective):
    """The neo-Hookean energy is a NaN where a cell is inverted. The beam at rest solves F = 0."""
    mesh, radius = fd.RectangleMesh(40, 4, 10, 1), 10 / 3
    (y, u, v), x = unknowns(mesh, fd.VectorFunctionSpace), fd.SpatialCoordinate(mesh)
    deformation = fd.Identity(2) + grad(y)
    stress = deformation + (2 * fd.ln(fd.det(deformation)) - 1) * fd.inv(deformation).T
    angle, arm = x[0] / radius, radius - x[1]
    error = x + y - fd.as_vector([arm * fd.sin(angle), radius - arm * fd.cos(angle)])
    solution = solve_within(60, VariationalControlProblem(
        (inner(stress, grad(v)) - dot(u, v)) * dx(degree=2), dot(error, error) / 2 * dx(degree=2),
        state=y, control=u, alpha=alpha, control_bounds=(-1, 1),
        bcs=fd.DirichletBC(y.function_space(), 0, 1)))
    assert solution.objective == pytest.approx(objective, rel=1e-6)


def test_nearly_pure_sparsity_from_a_cold_start():
    """Thirty noisy sensors locate two leaks in a wind. Lowering α by decades gives the answer."""
    mesh, alpha = fd.UnitSquareMesh(64, 64), fd.Constant(1)
    y, u, v = unknowns(mesh)
    inlet = fd.DirichletBC(y.function_space(), 0, 1)

    def transport(y, source):
        return (0.02 * inner(grad(y), grad(v)) + (y.dx(0) + 0.1 * y.dx(1) - source) * v) * dx

    leaks = 100 * rectangles(mesh, (0.2, 0.25, 0.3, 0.35)) + 60 * rectangles(
        mesh, (0.45, 0.5, 0.6, 0.65))
    plume = fd.Function(y.function_space())
    fd.solve(transport(plume, leaks) == 0, plume, inlet)
    readings, sensors = like(u, plume), fd.Function(u.function_space())
    rng, cells = np.random.default_rng(0), len(u.dat.data_ro)
    readings.dat.data[:] += rng.normal(scale=0.02, size=cells)
    sensors.dat.data[rng.choice(cells, 30, replace=False)] = cells
    problem = VariationalControlProblem(
        transport(y, u), sensors * (y - readings) ** 2 / 2 * dx(degree=1), state=y, control=u,
        alpha=alpha, beta=1e-3, control_bounds=(0, None), bcs=inlet)
    warm = None
    for value in np.logspace(-4, -10, 7):
        alpha.assign(value)
        warm = solve_within(45, problem, warm)
    assert solve_within(60, problem).objective == pytest.approx(warm.objective, rel=1e-6)
