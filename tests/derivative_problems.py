"""Problems whose data are Functions, for the derivatives of their optima.

Each returns the problem and its data by name. The meshes are irregular, so that no point lies
exactly on the edge of an active set.
"""

from collections.abc import Mapping, Sequence
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake import DirichletBC, Function, div, ds, dx, exp, grad, inner, sin
from firedrake.adjoint import continue_annotation, pause_annotation
from pyadjoint import set_working_tape

from fd_bddc import ControlProblem, Dt, Series, TransientControlProblem, VariationalControlProblem


@contextmanager
def taping():
    """Record on a new tape. It yields the function that ends the recording."""
    with set_working_tape():
        continue_annotation()
        try:
            yield pause_annotation
        finally:
            pause_annotation()


def size_of(part):
    """A number that depends on all values of a part of a solution, and that pyadjoint follows."""
    if isinstance(part, fd.Function):
        if part.ufl_shape and part.ufl_element().family() == "Real":
            return 0.0  # Firedrake cannot differentiate an integral by a vector of Reals.
        return fd.assemble(inner(part, part) * dx(part.function_space()[0].mesh()))
    if isinstance(part, Mapping | Sequence):
        items = part.values() if isinstance(part, Mapping) else part
        return sum(size_of(item) / number for number, item in enumerate(items, 1))
    return part


class Data(dict):
    """Makes the Functions of a problem on a mesh, and remembers them by name."""

    def __init__(self, n=8):
        mesh = fd.UnitSquareMesh(n, n)
        x, y = fd.SpatialCoordinate(mesh)
        bump = x * (1 - x) * y * (1 - y)
        self.mesh = fd.Mesh(Function(mesh.coordinates.function_space()).interpolate(
            fd.as_vector([x + 0.4 * bump * sin(9 * y), y + 0.4 * bump * sin(7 * x)])))
        self._loads = []
        self.x = fd.SpatialCoordinate(self.mesh)
        self.V, self.U, self.R = (fd.FunctionSpace(self.mesh, *element)
                                  for element in (("CG", 1), ("DG", 0), ("R", 0)))

    def number(self, name, value):
        self[name] = Function(self.R, val=value, name=name)
        return self[name]

    def field(self, name, space, value):
        """It tilts a little."""
        tilt = fd.Constant(value) * (1 + self.x[0] / 5 - self.x[1] / 7)
        return self.given(name, space, tilt)

    def given(self, name, space, expression):
        self[name] = Function(space, name=name).interpolate(expression)
        return self[name]

    def load(self, form):
        """A Cofunction, which `refresh` assembles again."""
        self._loads.append((form, fd.assemble(form)))
        return self._loads[-1][1]

    def refresh(self):
        for form, load in self._loads:
            fd.assemble(form, tensor=load)

    def wave(self):
        return self.given("target", self.V, sin(5 * self.x[0]) * sin(3 * self.x[1]))

    def costs(self, alpha=1e-3, beta=3e-3, bound=6):
        """Every datum of the control, each in another space."""
        return dict(alpha=self.number("alpha", alpha), beta=self.field("beta", self.V, beta),
                    control_bounds=(-self.field("lower", self.U, bound),
                                    self.number("upper", bound)))

    def unknowns(self):
        return Function(self.V), Function(self.U), fd.TestFunction(self.V)


def linear(n=8, bound=6, **more):
    data = Data(n)
    V, U = data.V, data.U
    return ControlProblem(
        V, target=data.wave(), kappa=exp(data.field("log_kappa", U, -0.3)),
        sigma=data.number("sigma", 0.7), source=data.field("source", V, 0.5),
        flux=data.field("flux", V, 0.1), bcs=DirichletBC(V, data.field("wall", V, 0.1), (1, 3)),
        **data.costs(bound=bound), **{key: value(data) for key, value in more.items()}), data


def penalised():
    """The wall exceeds the upper bound, which jumps between cells."""
    return linear(bound=3, gamma=lambda data: data.field("gamma", data.V, 0.1),
                  state_bounds=lambda data: (data.number("floor", -0.1),
                                             data.field("cap", data.U, 0.105)))


def capped():
    return linear(bound=4, gamma=lambda data: 0, state_bounds=lambda data: (
        data.number("floor", -0.15), data.field("cap", data.V, 0.2)))


def nonlinear():
    """Its conditions overlap, and it has a load and an interpolation."""
    data = Data()
    (y, u, v), V = data.unknowns(), data.V
    load = data.load(data.field("density", V, 1) * v * dx)
    kappa = fd.interpolate(data.field("root", V, 0.8) ** 2, data.U)
    F = ((kappa * (1 + y ** 2) * inner(grad(y), grad(v)) + data.number("rate", 2) * y ** 3 * v
          - (1 + data.field("gain", V, 0.3) * y) * u * v) * dx - data.number("share", 0.5) * load)
    bcs = [DirichletBC(V, data.field("wall", V, 0.4) ** 2, (1, 3)),
           DirichletBC(V, data.number("floor", 0.1), 3)]
    return VariationalControlProblem(
        F, data.field("weight", data.U, 1) * (y - data.wave()) ** 2 / 2 * dx, state=y, control=u,
        bcs=bcs, control_target=data.field("nominal", V, 0.5), **data.costs()), data


def several():
    """A number, a continuous control and one on the boundary, with sensors and constraints."""
    data = Data()
    (y, wall, v), V, x = data.unknowns(), data.V, data.x
    power, field = Function(data.R), Function(V)
    cloud = fd.VertexOnlyMesh(data.mesh, [(0.31, 0.22), (0.72, 0.43), (0.45, 0.83)])
    P = fd.FunctionSpace(cloud, "DG", 0)
    load = data.load(data.given("shape", V, exp(-9 * x[0])) * v * dx)
    F = ((data.field("kappa", data.U, 1) * inner(grad(y), grad(v)) - field * v) * dx
         + (data.number("cooling", 2) * y - wall) * v * ds(2) - power * load)
    readings = data.given("readings", P, fd.SpatialCoordinate(cloud)[0])
    J = ((fd.interpolate(data.field("scale", V, 1) * y, P) - readings) ** 2 / 20 * dx(cloud)
         + ((y - data.wave()) ** 2 / 2 + data.number("smooth", 1e-4) * grad(field) ** 2) * dx)
    return VariationalControlProblem(
        F, J, state=y, control=[power, field, wall], bcs=DirichletBC(V, 0, 3),
        alpha={power: 1e-3, field: data.field("alpha", data.U, 1e-3),
               wall: data.field("wall_alpha", V, 1e-2)},
        beta={wall: data.number("beta", 3e-3)},
        control_bounds={field: (-4, data.field("upper", V, 4)),
                        wall: (data.field("lower", V, -0.5), None)},
        constraints=[(data.field("density", V, 1) * y * dx, data.number("least", 0.25), None),
                     (data.number("duty", 0.5) * power ** 2, None, data.number("budget", 0.1))]
    ), data


def flow():
    """Stokes flow in a closed box, with forces that are on or off as a whole."""
    data = Data(4)
    W, x = fd.VectorFunctionSpace(data.mesh, "CG", 2), data.x
    Z, forces = W * data.V, fd.VectorFunctionSpace(data.mesh, "DG", 0)
    z, u = Function(Z), Function(forces)
    (w, pressure), (v, q) = fd.split(z), fd.TestFunctions(Z)
    F = (data.field("viscosity", data.V, 0.1) * inner(grad(w), grad(v)) - pressure * div(v)
         - div(w) * q - inner(u, v)) * dx
    lid = 4 * data.given("lid", data.V, x[0] * (1 - x[0]))
    bcs = [DirichletBC(Z.sub(0), 0, "on_boundary"), DirichletBC(Z.sub(0).sub(0), lid, 4)]
    target = data.given("target", W, fd.as_vector([x[1] / 9, 0]))
    return VariationalControlProblem(
        F, (w - target) ** 2 / 2 * dx, state=z, control=u, bcs=bcs, sparsity="groups",
        alpha=data.field("alpha", forces, (1e-3, 2e-3)), beta=data.number("beta", 1e-3),
        control_bounds=(data.field("lower", forces, (-1, -1)), data.number("upper", 1)),
        nullspace=fd.MixedVectorSpaceBasis(
            Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=data.mesh.comm)])), data


def transient():
    """Nonlinear, with unequal steps, a cost at the end, and data that move."""
    data, t = Data(6), fd.Constant(0)
    (_, u, v), V, x = data.unknowns(), data.V, data.x
    y = data.given("start", V, x[0] * x[1] / 3)
    source = Series([0, 0.3, 1], [data.field(f"source{n}", V, n - 1.5) for n in range(3)])
    F = (data.field("capacity", data.U, 1) * Dt(y) * v + inner(grad(y), grad(v)) / 3
         + (data.number("rate", 2) * y ** 3 - u - source) * v) * dx
    costs = data.costs(bound=3.1)
    return TransientControlProblem(
        F, (y - t * data.wave()) ** 2 / 2 * dx, state=y, control=u, time=t, theta=0.6,
        times=[0, 0.2, 0.5, 1], final=data.number("last", 0.1) * y ** 2 * dx,
        bcs=DirichletBC(V, t * data.field("wall", V, 0.2), 1), gamma=data.number("gamma", 0.1),
        state_bounds=(None, data.field("cap", V, 0.3) + t / 9),
        control_target=t * data.field("nominal", V, 0.5),
        **costs | {"alpha": (1 + t) * costs["alpha"]}), data


def assimilation():
    """The initial state is a control. One number changes and one does not, under a budget."""
    data, t = Data(6), fd.Constant(0)
    (y, _, v), V, x = data.unknowns(), data.V, data.x
    start, power, air = Function(V), Function(data.R), Function(data.R)
    F = ((Dt(y) * v + data.field("kappa", V, 0.1) * inner(grad(y), grad(v)) - x[0] * power * v) * dx
         + (y - air) * v * ds(1))
    return TransientControlProblem(
        F, (y - data.wave() - t) ** 2 / 2 * dx, state=y, control=[start, power, air], time=t,
        times=np.linspace(0, 1, 4), static=[air], initial=start, alpha=data.number("alpha", 1e-2),
        control_target={power: t * data.number("nominal", 1)},
        control_bounds={start: (data.field("lower", V, -0.5), None),
                        air: (None, data.number("most", 0.3) * (1 + (t - 0.6) ** 2))},
        constraints=[(data.number("duty", 1) * power, None, data.number("budget", 0.4))]), data


PROBLEMS = [linear, penalised, capped, nonlinear, several, flow, transient, assimilation]
