"""Stokes systems on Taylor–Hood elements, written as a user would."""

import firedrake as fd
from firedrake import div, dx, grad, inner

ONE = fd.Constant(1)


def taylor_hood(mesh, degree=2):
    return [fd.VectorFunctionSpace(mesh, "CG", degree), fd.FunctionSpace(mesh, "CG", degree - 1)]


def stokes(w, p, v, q, viscosity):
    return (viscosity * inner(grad(w), grad(v)) - p * div(v) - div(w) * q) * dx


def force(mesh):
    x = fd.SpatialCoordinate(mesh)
    return fd.as_vector([fd.sin(5 * x[(i + 1) % len(x)] + i) + x[i] for i in range(len(x))])


def constant_pressures(Z, pressures):
    return fd.MixedVectorSpaceBasis(Z, [
        fd.VectorSpaceBasis(constant=True, comm=Z.comm) if i in pressures else Z.sub(i)
        for i in range(len(Z))])


def forward(mesh, viscosity=ONE, walls="on_boundary", spaces=None):
    """The keywords of a linear solve. The flow is enclosed unless `walls` leaves an outlet."""
    Z = fd.MixedFunctionSpace(spaces or taylor_hood(mesh))
    (w, p), (v, q) = fd.TrialFunctions(Z), fd.TestFunctions(Z)
    return dict(a=stokes(w, p, v, q, viscosity), L=inner(force(mesh), v) * dx,
                bcs=[fd.DirichletBC(Z.sub(0), 0, walls)],
                nullspace=constant_pressures(Z, [1]) if walls == "on_boundary" else None)


def newton_step(mesh, alpha=1e-6, walls="on_boundary", order="wpzr"):
    """The same for a Newton step of Stokes control, in which part of the control is active.

    `order` is that of velocity w, pressure p, and their adjoints z and r.
    """
    V, Q = taylor_hood(mesh)
    Z = fd.MixedFunctionSpace([V if name in "wz" else Q for name in order])
    (w, p, z, r), (dw, dp, dz, dr) = ([parts[order.index(name)] for name in "wpzr"]
                                      for parts in (fd.TrialFunctions(Z), fd.TestFunctions(Z)))
    slope = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    slope.interpolate(fd.conditional(force(mesh)[0] > 0.5, 1 / fd.Constant(alpha), 0))
    a = (stokes(w, p, dz, dr, 1) + stokes(dw, dp, z, r, 1)
         + (inner(w, dw) - slope * inner(z, dz)) * dx)
    pressures = [order.index(name) for name in "pr"]
    return dict(a=a, L=inner(force(mesh), dw) * dx,
                bcs=[fd.DirichletBC(Z.sub(order.index(name)), 0, walls) for name in "wz"],
                nullspace=constant_pressures(Z, pressures) if walls == "on_boundary" else None)
