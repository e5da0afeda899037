"""Convection: where should coolers stand, so that a hot pipe does not warm the far channel?"""

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake import ds, dx, grad, inner

from examples.meshes import HOLE, LEFT, RIGHT, strip
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_field

mesh = strip(32, length=5, holes=[((1, 0.45), 0.15)])
V, U = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
y, u, v = fd.Function(V), fd.Function(U), fd.TestFunction(V)

# The wind is a potential flow around the pipe, which enters on the left at speed 1.
potential = fd.Function(V)
fd.solve(inner(grad(potential), grad(v)) * dx + v * ds(LEFT) == 0, potential,
         fd.DirichletBC(V, 0, RIGHT))
wind = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(grad(potential))

# F is not symmetric. Its adjoint, which UFL derives, carries the misfit against the wind.
# The last term says that no heat enters on the left, by wind and diffusion together.
F = (0.01 * inner(grad(y), grad(v)) + inner(wind, grad(y)) * v - u * v) * dx + y * v * ds(LEFT)
bc = fd.DirichletBC(V, 1, HOLE)
far = fd.Function(U).interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[0] > 4, 1, 0))
problem = VariationalControlProblem(F, far * y ** 2 / 2 * dx, state=y, control=u, bcs=bc,
                                    alpha=2e-3, beta=4e-2, control_bounds=(-0.4, 0))
solution = SemismoothNewton(problem).solve()
print(solution)

fd.solve(F == 0, y, bc)  # The solve left u at zero, so this is the state without coolers.
fields = {"wind": wind, "temperature without coolers": y, "control $u$": solution.control,
          "temperature with coolers": solution.state}
_, axes = plt.subplots(2, 2, figsize=(12.5, 3.6), layout="constrained")
for panel, (title, field) in zip(axes.flat, fields.items(), strict=True):
    plot_field(field, axes=panel)
    panel.set_title(title)
for panel in axes[:, 1]:
    panel.axvline(4, color="black", linestyle="--")
    panel.text(4.5, 0.85, "observed", ha="center", va="center")
plt.savefig("convection.png", dpi=80)
print("Saved convection.png")
