"""Each mistake in a problem written in UFL names its cause and a remedy, on every rank."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import ConvergenceError, Function, FunctionSpace, dS
from variational_problems import diffusion, ds, dx, on_square, posed

from fd_bddc import SemismoothNewton, VariationalControlProblem


def poisson(n=8, **changes):
    y, u, v, x = on_square(n)
    return y, u, v, x, posed(y, u, (diffusion(y, v) - u * v) * dx, (y - 1) ** 2 * dx,
                             **{"fixed": 1, "alpha": 1e-3} | changes)


@pytest.mark.parallel([1, 2])
def test_bad_arguments():
    y, u, v, x, good = poisson()
    V, mesh, F = y.function_space(), u.function_space().mesh(), good["F"]
    other = Function(FunctionSpace(fd.UnitSquareMesh(2, 2), "DG", 0))
    z, quadratic = Function(V * V), Function(FunctionSpace(mesh, "CG", 2))
    laplace = diffusion(y, v) * dx
    for change, words in [
        ({"F": laplace + fd.conditional(u > 0, 1, 0) * v * dx}, "F does not change smoothly"),
        ({"F": laplace}, "F does not hold the control"),
        ({"F": u * v * dx}, "F does not hold the state"),
        ({"F": F + u * v * ds}, "control in ds and dx"),
        ({"F": laplace + fd.avg(u * v) * dS}, "control in dS"),
        ({"F": F == 0}, "F is an equation"), ({"F": u * v}, "F = .* is not a form"),
        ({"F": diffusion(fd.TrialFunction(V), v) * dx}, "F is a form of rank 2.*TrialFunction"),
        ({"F": u * y * dx}, "F is a form of rank 0"), ({"F": F + y * dx}, "no test function"),
        ({"F": u * y * fd.TestFunction(u.function_space()) * dx}, "TestFunction of the state's"),
        ({"F": F + v * ds(9)}, r"F names the boundary marker 9.*\[1, 2, 3, 4\]"),
        ({"F": F + fd.interpolate(y ** 2, V) * v * dx}, "F interpolates the state"),
        ({"J": y * v * dx}, "J is a form of rank 1"), ({"J": 0.5}, "J = 0.5 is not a form"),
        ({"J": x[0] * dx}, "J does not hold the state"), ({"J": y * dx(3)}, "J names the region"),
        ({"J": y * other * fd.dx(mesh)}, "J holds a Function on another mesh"),
        ({"control": quadratic}, "control lives in.*must be DG0"),
        ({"control": other}, "control lives on another mesh"),
        ({"control": fd.Constant(1)}, "control = .* is not a Function"),
        ({"state": V}, "state = .* is not a Function"),
        ({"state": Function(FunctionSpace(mesh, "RT", 1))}, "state lives in.*Lagrange"),
        ({"state": z, "F": u * z.sub(0) * fd.TestFunction(V * V)[0] * dx}, r"split\(state\)"),
        ({"state": quadratic, "F": u * quadratic * fd.TestFunction(quadratic.function_space()) * dx,
          "J": quadratic * dx, "bcs": None, "state_bounds": (0, 1), "gamma": 0}, "scalar P1 state"),
        ({"bcs": fd.DirichletBC(V, 2 * u, 1)}, "bcs hold the control.*Nitsche"),
        ({"nullspace": 1}, "nullspace = 1 is not a basis"), ({"alpha": -1}, "alpha = -1"),
        ({"control_target": (1, 2)}, "control_target = .* is not a scalar"),
        ({"state_bounds": (None, 1)}, "state_bounds.*gamma=0"),
    ]:
        with pytest.raises(ValueError, match=words):
            VariationalControlProblem(**good | change)


def solve(data):
    return SemismoothNewton(VariationalControlProblem(**data)).solve()


@pytest.mark.parallel([1, 2])
def test_state_equations_with_no_solution():
    y, u, v, x, good = poisson(control_bounds=(-1, 1))
    for change in [{"F": good["F"] - 9 * v * dx, "bcs": None},
                   {"F": good["F"] - 10 * fd.exp(y) * v * dx}]:
        with pytest.raises(ConvergenceError, match="state equation.* no solution.*bounds"):
            solve(good | change)


def test_a_singular_equation_that_the_control_cannot_balance():
    y, u, v, x, data = poisson(fixed=None)
    source = fd.Constant(1)
    data["F"] = (diffusion(y, v) - u * v.dx(0) - (source + x[0]) * v) * dx
    with pytest.raises(ConvergenceError, match="no solution.*whatever the control"):
        solve(data)
    source.assign(-0.5 + 1e-5)
    with pytest.warns(UserWarning, match="balance only to a relative 4e-05"):
        nearly = solve(data)
    source.assign(-0.5)
    assert nearly.objective == pytest.approx(solve(data).objective, rel=1e-8)


@pytest.mark.parallel([1, 2])
def test_data_that_are_not_finite():
    y, u, v, x, good = poisson()
    spoilt = Function(y.function_space())
    spoilt.dat.data[:] = np.nan if y.comm.rank == 0 else 0
    with pytest.raises(ValueError, match="derivative of J is not finite.*NaN"):
        solve(good | {"J": (y - spoilt) ** 2 * dx})


def test_what_is_only_suspicious():
    y, u, v, x, good = poisson()
    with pytest.warns(UserWarning, match="control cannot act"):
        VariationalControlProblem(**good | {"F": diffusion(y, v) * dx - u * v * ds(1)})
    with pytest.warns(UserWarning, match="J is not convex.*sign"):
        solve(good | {"J": -good["J"]})
    with pytest.warns(UserWarning, match="nullspace.*ignored"):
        solve(good | {"nullspace": fd.VectorSpaceBasis(constant=True, comm=y.comm)})
