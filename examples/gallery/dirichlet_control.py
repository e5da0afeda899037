"""Dirichlet control: the values on the boundary are the control, by Nitsche's method."""

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake import ds, dx, grad, inner

from examples.meshes import OUTER, plate
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_boundary_control, plot_field

mesh = plate(40)
V, U = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
y, u, v = fd.Function(V), fd.Function(U), fd.TestFunction(V)
x = fd.SpatialCoordinate(mesh)
target = fd.Function(V).interpolate(fd.sin(4 * x[0] + 1) * fd.sin(3 * x[1]))

# A DirichletBC cannot hold the control, so y = u goes into the form. The first term comes from
# integration by parts. The second makes the form symmetric, and the third makes it coercive.
n, h = fd.FacetNormal(mesh), fd.FacetArea(mesh)
nitsche = -inner(grad(y), n) * v - (y - u) * inner(grad(v), n) + 200 / h * (y - u) * v
problem = VariationalControlProblem(
    F=inner(grad(y), grad(v)) * dx + nitsche * ds(OUTER), J=(y - target) ** 2 / 2 * dx,
    state=y, control=u, alpha=1e-2, control_bounds=(-0.8, 0.8))
solution = SemismoothNewton(problem).solve()
print(solution)

_, axes = plt.subplots(1, 3, figsize=(12.5, 3.6), layout="constrained")
plot_field(target, axes=axes[0], limit=1)
plot_field(solution.state, axes=axes[1], limit=1)
plot_boundary_control(solution, axes=axes[2])
for panel, title in zip(axes, ("target", "state $y$", "control $u$, on the rim"), strict=True):
    panel.set_title(title)
plt.savefig("dirichlet_control.png", dpi=80)
print("Saved dirichlet_control.png")
