"""The state converges at second order to three exact solutions."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, cosh, exp, max_value, min_value, pi, sin

from fd_bddc import ControlProblem, SemismoothNewton


def control_of(p):
    """For α = 1, β = ¼ and |u| ≤ ½."""
    return min_value(max_value(max_value(p - 0.25, 0) + min_value(p + 0.25, 0), -0.5), 0.5)


def free_boundary_control(V, x):
    y, p = cosh(x[0] - 0.5) + cosh(x[1] - 0.5), 0.1 * np.sinh(0.5)
    return y, ControlProblem(V, target=y + p, alpha=0.1, sigma=1, control_on=fd.ds)


def sparse_boundary_control(V, x):
    y, p = exp(x[0]), cos(pi * x[0]) * cos(pi * x[1])
    return y, ControlProblem(
        V, target=y + (1 + 2 * pi ** 2) * p, alpha=1, beta=0.25, control_bounds=(-0.5, 0.5),
        sigma=1, flux=y * fd.FacetNormal(V.mesh())[0] - control_of(p), control_on=fd.ds)


def bounded_state(V, x):
    y, p = sin(pi * x[0]) * sin(pi * x[1]), sin(2 * pi * x[0]) * sin(2 * pi * x[1])
    return y, ControlProblem(
        V, target=y + 8 * pi ** 2 * p + max_value(y - 0.5, 0) / 0.01, alpha=1, beta=0.25,
        control_bounds=(-0.5, 0.5), state_bounds=(None, 0.5), gamma=0.01,
        source=2 * pi ** 2 * y - control_of(p), bcs=fd.DirichletBC(V, 0, "on_boundary"))


@pytest.mark.parametrize("case", [free_boundary_control, sparse_boundary_control, bounded_state])
def test_second_order(case):
    errors = []
    for n in (24, 48, 96):
        V = fd.FunctionSpace(fd.UnitSquareMesh(n, n), "CG", 1)
        exact, problem = case(V, fd.SpatialCoordinate(V.mesh()))
        errors.append(fd.errornorm(exact, SemismoothNewton(problem).solve().state))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.15)
