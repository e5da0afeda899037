"""Control problems in UFL, as the keywords of VariationalControlProblem.

The objectives belong to the default sizes. They come from a separate SciPy solver.
"""

import firedrake as fd
from firedrake import Constant, DirichletBC, Function, as_vector, cos, exp, grad, inner, pi, sin

dx, ds = fd.dx(degree=4), fd.ds(degree=4)
OBJECTIVES = {}


def with_objective(value):
    def register(problem):
        OBJECTIVES[problem] = value
        return problem
    return register


def unknowns(V, control_components=None):
    """State, control and test function, and the coordinates."""
    mesh = V[0].mesh()
    U = (fd.VectorFunctionSpace(mesh, "DG", 0, dim=control_components) if control_components
         else fd.FunctionSpace(mesh, "DG", 0))
    return Function(V), Function(U), fd.TestFunction(V), fd.SpatialCoordinate(mesh)


def on_square(n):
    return unknowns(fd.FunctionSpace(fd.UnitSquareMesh(n, n), "CG", 1))


def posed(y, u, F, J, fixed=None, value=0, **data):
    bcs = [] if fixed is None else [DirichletBC(y.function_space(), value, fixed)]
    return {"F": F, "J": J, "state": y, "control": u, "bcs": bcs} | data


def rectangle(u, low, high):
    """The indicator of the cells whose centres lie in it."""
    x = fd.SpatialCoordinate(u.function_space().mesh())
    distance = fd.max_value(*(fd.max_value(a - x[i], x[i] - b)
                              for i, (a, b) in enumerate(zip(low, high, strict=True))))
    return Function(u.function_space()).interpolate(fd.conditional(distance < 0, 1, 0))


def diffusion(y, v):
    return inner(grad(y), grad(v))


@with_objective(0.000328630205191)
def partial_observation(n=64):
    y, u, v, x = on_square(n)
    J = rectangle(u, (0.625, 0.125), (0.875, 0.875)) * (y - sin(2 * pi * x[1]) / 4) ** 2 / 2 * dx
    return posed(y, u, (diffusion(y, v) - u * v) * dx, J, "on_boundary", alpha=1e-7, beta=1e-4,
                 control_bounds=(-30, 30))


@with_objective(0.0172459683957)
def robin_wall(n=64):
    y, u, v, x = on_square(n)
    F = diffusion(y, v) * dx + y * v * ds((2, 3, 4)) + 10 * (y - u) * v * ds(1)
    return posed(y, u, F, (y - x[1] - 1) ** 2 / 2 * ds(2), alpha=1e-4, control_bounds=(0, 12))


@with_objective(0.00071701395684)
def convection(n=64):
    y, u, v, x = on_square(n)
    a, b = pi * x[0], pi * x[1]
    transport = sin(a) * cos(b) * y.dx(0) - cos(a) * sin(b) * y.dx(1)
    spot = exp(-40 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2))
    return posed(y, u, (diffusion(y, v) / 100 + (transport - u) * v) * dx, (y - spot) ** 2 / 2 * dx,
                 "on_boundary", alpha=1e-3, beta=1e-3, control_bounds=(-2, 2))


@with_objective(0.00317933524519)
def quadratic_elements(n=32):
    y, u, v, x = unknowns(fd.FunctionSpace(fd.UnitSquareMesh(n, n, quadrilateral=True), "CG", 2))
    flux = as_vector([2 * y.dx(0) + 0.8 * y.dx(1), 0.8 * y.dx(0) + 0.5 * y.dx(1)])
    miss = y - x[0] * sin(2 * pi * x[1]) / 4
    return posed(y, u, (inner(flux, grad(v)) - u * v) * dx,
                 (miss ** 2 + diffusion(miss, miss) / 100) / 2 * dx, (1, 3), 0.1, alpha=1e-4,
                 beta=1e-3, control_bounds=(-10, 10), control_target=4 * x[0])


def elasticity(y, v):
    return 2 * inner(fd.sym(grad(y)), grad(v)) + 1.5 * fd.div(y) * fd.div(v)


@with_objective(0.0439012243472)
def elastic_beam(n=16):
    y, u, v, x = unknowns(fd.VectorFunctionSpace(fd.RectangleMesh(8 * n, n, 8, 1), "CG", 1), 2)
    J = (y[0] ** 2 + (y[1] - x[0] * sin(x[0]) / 8) ** 2) / 2 * dx
    return posed(y, u, (elasticity(y, v) - inner(u, v)) * dx, J, 1, alpha=1e-2, beta=1e-2,
                 control_bounds=(-0.3, 0.3))


def ccdist1_control(x):
    return fd.min_value(fd.max_value(12 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) - 1 / 3, 0), 1)


@with_objective(1026.55805781)
def ccdist1(n=64):
    """From the OPTPDE collection. The exact state is 1, and the control `ccdist1_control`."""
    y, u, v, x = on_square(n)
    target = 12 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) - 142 / 3
    return posed(y, u, (diffusion(y, v) + (y - 1 - u + ccdist1_control(x)) * v) * dx,
                 (y - target) ** 2 / 2 * dx - 12 * y * ds, alpha=1, control_bounds=(0, 1))


@with_objective(5.92205654083)
def semilinear(n=64):
    """The data of Casas, Herzog and Wachsmuth."""
    y, u, v, x = on_square(n)
    target = 4 * exp(x[0]) * sin(2 * pi * x[0]) * sin(pi * x[1])
    return posed(y, u, (diffusion(y, v) + (y ** 3 - u) * v) * dx, (y - target) ** 2 / 2 * dx,
                 "on_boundary", alpha=2e-3, beta=3e-2, control_bounds=(-12, 12))


@with_objective(0.0215123343816)
def radiating(n=64):
    y, u, v, x = on_square(n)
    F = ((y ** 2 + 1) * diffusion(y, v) - u * v) * dx + (y ** 4 - 1) * v * ds
    return posed(y.assign(1), u, F, (y - 2 * x[0] * x[1] - 1.5) ** 2 / 2 * dx, alpha=1e-6,
                 control_bounds=(0, 400), state_bounds=(None, 2.5), gamma=1e-3)


@with_objective(7.32555791461e-06)
def coefficient(n=64):
    y, u, v, _ = on_square(n)
    F = (diffusion(y, v) + ((u + 1) * y - 10) * v) * dx
    measured, truth = Function(y), Function(u).assign(40 * rectangle(u, (0.25, 0.5), (0.5, 0.75)))
    fd.solve(fd.replace(F, {y: measured, u: truth}) == 0, measured)
    return posed(y, u, F, (y - measured) ** 2 / 2 * dx, alpha=1e-7, beta=1e-6,
                 control_bounds=(0, 40))


@with_objective(0.00523061893682)
def navier_stokes(n=32):
    """A driven cavity on Taylor–Hood elements."""
    mesh, viscosity = fd.UnitSquareMesh(n, n), 0.005
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z, u, test, x = unknowns(Z, 2)
    (w, pressure), (v, q) = fd.split(z), fd.split(test)
    F = (Constant(viscosity) * diffusion(w, v) + inner(grad(w) * w - u, v)
         - pressure * fd.div(v) - q * fd.div(w)) * dx
    lid = as_vector([(4 * x[0] * (1 - x[0])) ** 2, 0])
    constant = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    return posed(z, u, F, inner(w, w) / 2 * dx, alpha=1e-6 / viscosity ** 2, beta=1e-5 / viscosity,
                 control_bounds=(-80 * viscosity, 80 * viscosity),
                 bcs=[DirichletBC(Z.sub(0), lid, 4), DirichletBC(Z.sub(0), 0, (1, 2, 3))],
                 nullspace=fd.MixedVectorSpaceBasis(Z, [Z.sub(0), constant]))
