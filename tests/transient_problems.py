"""Control problems in time, as the keywords of TransientControlProblem.

The objectives belong to the default sizes. They come from a separate reduced-space solver.
"""

import firedrake as fd
import numpy as np
from control_problems import real
from firedrake import Constant, DirichletBC, Function, cos, div, exp, grad, inner, pi, sin
from variational_problems import diffusion, ds, dx, on_square, posed, rectangle, unknowns

from fd_bddc import Dt

#: For each problem, its objective and the multipliers of its constraints.
REFERENCES = {}


def with_reference(objective, *multipliers):
    def register(problem):
        REFERENCES[problem] = objective, multipliers
        return problem
    return register


def evenly(end, steps):
    return np.linspace(0, end, steps + 1)


@with_reference(0.038819321449)
def moving_pattern(n=24, steps=16):
    """The paper's first experiment, with a target that drifts."""
    (y, u, v, x), t = on_square(n), Constant(0)
    target = sin(2 * pi * (x[0] - t / 2)) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6
    return posed(y, u, (Dt(y) * v + diffusion(y, v) - u * v) * dx, (y - target) ** 2 / 2 * dx,
                 "on_boundary", time=t, times=evenly(1, steps), alpha=1e-4, beta=1.8e-3,
                 control_bounds=(-30, 30))


@with_reference(0.045953331007)
def placed_once(n=24, steps=16):
    """Few places act, but at any time."""
    return moving_pattern(n, steps) | {"alpha": 3e-4, "beta": 4e-3, "sparsity": "groups",
                                       "control_bounds": (None, None)}


def mode(x):
    return sin(2 * pi * x[0]) * sin(pi * x[1])


@with_reference(0.17822356528)
def manufactured(n=16):
    """The exact state is t S with S = `mode`, and the exact objective is 0.176601."""
    (y, u, v, x), t, alpha = on_square(n), Constant(0), 1e-2
    S = mode(x)
    pull = 4 * (1 - t) * S
    shrunk = fd.max_value(pull - 1, 0) + fd.min_value(pull + 1, 0)
    source = (1 + 5 * pi ** 2 * t) * S - fd.max_value(-2, fd.min_value(2, shrunk))
    target = (t + 4 * alpha * (1 + 5 * pi ** 2 * (1 - t))) * S
    return posed(y, u, (Dt(y) * v + diffusion(y, v) - (u + source) * v) * dx,
                 (y - target) ** 2 / 2 * dx, "on_boundary", time=t, times=evenly(1, n), theta=0.5,
                 alpha=alpha, beta=alpha, control_bounds=(-2, 2))


@with_reference(0.024297328947, 0.03191)
def oven(n=16, steps=20):
    """Two heaters and the air follow a ramp, within limits on the energy and the temperature."""
    (y, cells, v, x), t = on_square(n), Constant(0)
    controls = left, right, air = [real(y) for _ in range(3)]
    y.assign(0.2)
    heat = 16 * (left * rectangle(cells, (0.125, 0.25), (0.375, 0.5))
                 + right * rectangle(cells, (0.625, 0.5), (0.875, 0.75)))
    F = ((1 + x[0]) * Dt(y) * v + 0.2 * diffusion(y, v) - heat * v) * dx + 0.5 * (y - air) * v * ds
    return posed(y, controls, F, (y - 0.2 - fd.min_value(t, 1)) ** 2 / 2 * dx,
                 final=(y - 1.2) ** 2 / 2 * dx, time=t, times=2 * evenly(1, steps) ** 1.5,
                 alpha=1e-2, control_bounds={left: (0, 1), right: (0, 1), air: (0, 1.1)},
                 state_bounds=(None, 1.25), gamma=1e-2, constraints=[(left + right, None, 0.8)])


@with_reference(0.00058653838234)
def stop_the_front(n=12, steps=12):
    """A bistable reaction spreads, and a sparse control holds it back."""
    y, u, v, x = unknowns(fd.FunctionSpace(fd.RectangleMesh(2 * n, n, 2, 1), "CG", 1))
    y.interpolate(1 / (1 + exp(12 * (x[0] - 0.5 - 0.1 * cos(pi * x[1])))))
    F = (Dt(y) * v + 0.02 * diffusion(y, v) + (6 * y * (y - 0.25) * (y - 1) - u) * v) * dx
    return posed(y, u, F, rectangle(u, (1, 0), (2, 1)) * y ** 2 / 2 * dx, times=evenly(3, steps),
                 alpha=0.1, beta=1e-2, control_bounds=(-0.25, 0))


@with_reference(0.002805481583)
def first_state(n=20, steps=10):
    """The initial state is the control, and only the last is seen. The wind turns."""
    (y, _, v, x), t = on_square(n), Constant(0)
    m, wind = Function(y.function_space()), fd.as_vector([cos(2 * t), sin(2 * t)]) / 2
    seen = exp(-25 * ((x[0] - 0.6) ** 2 + (x[1] - 0.55) ** 2))
    return posed(y, m, (Dt(y) * v + 0.02 * diffusion(y, v) + inner(wind, grad(y)) * v) * dx, None,
                 1, t / 5, final=(y - seen) ** 2 / 2 * dx, static=[m], initial=m, time=t,
                 times=evenly(0.5, steps), theta=0.5, alpha=1e-2, beta=1e-3,
                 control_bounds=(0, 1.5))


@with_reference(0.00481384554)
def pulsing_lid(n=8, steps=12):
    """Stokes flow under a lid that moves to and fro. The pressure has no time derivative."""
    mesh, t = fd.UnitSquareMesh(n, n), Constant(0)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z, u, test, x = unknowns(Z, 2)
    (w, pressure), (v, q) = fd.split(z), fd.split(test)
    lid = fd.as_vector([16 * x[0] ** 2 * (1 - x[0]) ** 2 * sin(2 * pi * t), 0])
    F = (inner(Dt(w) - u, v) + 0.1 * diffusion(w, v) - pressure * div(v) - div(w) * q) * dx
    constant = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    return posed(z, u, F, inner(w, w) / 2 * dx, time=t, times=evenly(1, steps), alpha=1e-3,
                 beta=1e-3, control_bounds=(-2, 2),
                 bcs=[DirichletBC(Z.sub(0), lid, 4), DirichletBC(Z.sub(0), 0, (1, 2, 3))],
                 nullspace=fd.MixedVectorSpaceBasis(Z, [Z.sub(0), constant]))
