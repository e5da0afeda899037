"""Problems with several controls, sensors or constraints, as VariationalControlProblem's keywords.

The objectives belong to the default sizes. They come from a separate reduced-space solver.
"""

import firedrake as fd
import numpy as np
from firedrake import DirichletBC, Function, cos, div, exp, inner, pi, sin
from ufl.domain import extract_unique_domain
from variational_problems import (
    diffusion,
    ds,
    dx,
    elastic_beam,
    on_square,
    posed,
    rectangle,
    unknowns,
)

#: For each problem, its objective and the multipliers of its constraints.
REFERENCES = {}


def with_reference(objective, *multipliers):
    def register(problem):
        REFERENCES[problem] = objective, multipliers
        return problem
    return register


def real(y, size=None):
    mesh = y.function_space()[0].mesh()
    return Function(fd.VectorFunctionSpace(mesh, "R", 0, dim=size) if size
                    else fd.FunctionSpace(mesh, "R", 0))


def scattered(count):
    k = np.arange(count)
    return 0.07 + 0.86 * np.column_stack([0.618034 * k % 1, (k + 0.5) / count])


def misfit_at(points, observed, truth):
    cloud = fd.VertexOnlyMesh(extract_unique_domain(observed), points)
    P = fd.FunctionSpace(cloud, "DG", 0)
    return (fd.interpolate(observed, P) - Function(P).interpolate(truth)) ** 2 / 2 * fd.dx(cloud)


def state_of(F, y, given, bcs):
    """Firedrake's own solution of F = 0, with these in place of the controls."""
    state = Function(y.function_space())
    fd.solve(fd.replace(F, given | {y: state}) == 0, state, bcs)
    return state


@with_reference(0.18921169488, 0.06119)
def five_heaters(n=40):
    y, u, v, x = on_square(n)
    patches = [rectangle(u, corner, np.add(corner, 0.2))
               for corner in [(0.1, 0.1), (0.7, 0.1), (0.4, 0.4), (0.1, 0.7), (0.7, 0.7)]]
    powers = [real(y) for _ in patches]
    F = (diffusion(y, v) - 25 * sum(map(inner, powers, patches)) * v) * dx + 2 * y * v * ds
    return posed(y, powers, F, (y - 1.5 * x[0] * (1 + x[1])) ** 2 / 2 * dx, alpha=0, beta=1e-3,
                 control_bounds=(0, 3), state_bounds=(None, 1.4), gamma=1e-3,
                 constraints=[(sum(powers), None, 4.5)])


@with_reference(0.012092499956)
def sensors(n=48):
    y, u, v, x = on_square(n)
    F = (diffusion(y, v) / 20 + (y.dx(0) + 0.3 * y.dx(1) - u) * v) * dx
    data = posed(y, u, F, None, (1, 3, 4), alpha=1e-3, beta=2e-2, control_bounds=(0, None))
    leaks = (20 * rectangle(u, (0.25, 0.25), (0.375, 0.375))
             + 10 * rectangle(u, (0.5, 0.625), (0.625, 0.75)))
    return data | {"J": misfit_at(scattered(30), y, state_of(F, y, {u: leaks}, data["bcs"]))}


@with_reference(0.0014451236811)
def log_conductivity(n=24):
    y, _, v, x = on_square(n)
    m, bcs = Function(y.function_space()), [DirichletBC(y.function_space(), side - 3, side)
                                            for side in (3, 4)]
    F = (exp(m) * diffusion(y, v) - 2 * v) * dx
    truth = state_of(F, y, {m: 1.5 * sin(pi * x[0]) * sin(2 * pi * x[1])}, bcs)
    return posed(y, m, F, misfit_at(scattered(40), y, truth) + 5e-5 * diffusion(m, m) * dx,
                 bcs=bcs, alpha=1e-3, control_bounds=(-0.9, 2))


@with_reference(0.067265905598)
def wall_and_patch(n=32):
    plain = on_square(n)[1]
    mesh = fd.RelabeledMesh(plain.function_space().mesh(),
                            [rectangle(plain, (0.5, 0.125), (0.875, 0.625))], [7])
    y, patch, v, x = unknowns(fd.FunctionSpace(mesh, "CG", 1))
    wall, outside = Function(patch.function_space()), real(y)
    F = diffusion(y, v) * dx - patch * v * dx(7) - wall * v * ds(1) + 3 * (y - outside) * v * ds(4)
    return posed(y, [patch, wall, outside], F, (y - cos(3 * x[0] + 2 * x[1])) ** 2 / 2 * dx, 2,
                 alpha={patch: 1e-4, wall: 1e-3, outside: 1e-2}, beta={patch: 1e-3},
                 control_bounds={patch: (-20, 5), wall: (-1, 3)})


@with_reference(0.10699585459, -0.4042, 0.006525)
def mean_and_budget(n=32):
    y, u, v, x = on_square(n)
    strip = rectangle(u, (0, 0), (0.25, 1)) * y * dx
    return posed(y, u, (diffusion(y, v) + (y ** 3 - u) * v) * dx,
                 (y - 2 * x[0] * sin(pi * x[1])) ** 2 / 2 * dx, "on_boundary", alpha=1e-4,
                 beta=1e-3, control_bounds=(0, 60),
                 constraints=[(strip, 0.04, 0.04), (u * dx, None, 9)])


@with_reference(0.084917024658)
def whole_forces(n=6):
    return elastic_beam(n) | {"alpha": 1, "beta": 0.05, "control_bounds": (None, None),
                              "sparsity": "groups"}


@with_reference(0.059910464666)
def smooth_suction(n=10):
    mesh = fd.RectangleMesh(2 * n, n, 2, 1)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z, _, test, x = unknowns(Z)
    (w, pressure), (v, q) = fd.split(z), fd.split(test)
    g = Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    error = w - fd.as_vector([6.75 * x[1] * (1 - x[1]) ** 2, sin(pi * x[0]) / 5])
    F = (diffusion(w, v) - pressure * div(v) - q * div(w)) * dx + 1e3 * inner(w - g, v) * ds(3)
    inflow = fd.as_vector([4 * x[1] * (1 - x[1]), 0])
    return posed(z, g, F, error ** 2 / 2 * dx + 5e-4 * g.dx(0) ** 2 * ds(3), alpha=1e-2,
                 bcs=[DirichletBC(Z.sub(0), inflow, 1), DirichletBC(Z.sub(0), 0, 4)],
                 control_bounds=(-0.15, 0.5))
