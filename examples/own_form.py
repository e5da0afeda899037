"""Your own four-field optimality system. All it takes from fd_bddc is one solver parameter."""

import firedrake as fd
from firedrake import dx, exp, grad, inner, max_value, min_value, pi, sin

mesh = fd.UnitSquareMesh(64, 64)
V, U = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
W = V * V * U * U
z = fd.Function(W)
(y, p, u, mu), (v, q, w, eta) = fd.split(z), fd.TestFunctions(W)
x1, x2 = fd.SpatialCoordinate(mesh)

alpha, beta, lower, upper = fd.Constant(1e-4), fd.Constant(1.8e-3), -30, 30
target = fd.Function(V).interpolate(sin(2 * pi * x1) * sin(2 * pi * x2) * exp(2 * x1) / 6)
lumped = dx(scheme="KMV", degree=1)

# The complementarity function: u is the shrunk and clipped value of u + μ / α.
shrunk = max_value(u + (mu - beta) / alpha, 0) + min_value(u + (mu + beta) / alpha, 0)
F = ((y - target) * v * lumped + inner(grad(p), grad(v)) * dx
     + (inner(grad(y), grad(q)) - u * q) * dx
     + (alpha * u - p + mu) * w * dx
     + (u - min_value(max_value(shrunk, lower), upper)) * eta * dx)
bcs = [fd.DirichletBC(W.sub(field), 0, "on_boundary") for field in (0, 1)]

fd.solve(F == 0, z, bcs, solver_parameters={
    "snes_monitor": None, "snes_rtol": 1e-10, "snes_stol": 0, "ksp_converged_reason": None,
    "mat_type": "matfree", "ksp_type": "gmres", "ksp_rtol": 1e-10,
    "pc_type": "python", "pc_python_type": "fd_bddc.BDDC"})

objective = fd.assemble((y - target) ** 2 / 2 * lumped + (alpha / 2 * u ** 2 + beta * abs(u)) * dx)
fd.PETSc.Sys.Print(f"objective {objective:.12g}")
