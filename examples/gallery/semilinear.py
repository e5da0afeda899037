"""A semilinear equation, −Δy + c y³ = u: what a loss of heat that grows as y³ does to heaters."""

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake import dx, grad, inner

from examples.meshes import OUTER, plate
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_convergence, plot_field

mesh = plate(40)
V, U = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
y, u, v = fd.Function(V), fd.Function(U), fd.TestFunction(V)
x = fd.SpatialCoordinate(mesh)
target = fd.Function(V).interpolate(fd.min_value(1, 2.5 * (1 - inner(x, x)) ** 2))

c = fd.Constant(0)
problem = VariationalControlProblem(
    F=(inner(grad(y), grad(v)) + c * y ** 3 * v - u * v) * dx, J=(y - target) ** 2 / 2 * dx,
    state=y, control=u, bcs=fd.DirichletBC(V, 0, OUTER),
    alpha=1e-5, beta=2e-4, control_bounds=(0, 40))
solver = SemismoothNewton(problem)
linear = solver.solve()
c.assign(25)  # Each solve reads the Constants again, and compiles nothing.
solution = solver.solve()
print(solution)

fields = {"state $y$, c = 25": solution.state, "control $u$, c = 25": solution.control,
          "control $u$, c = 0": linear.control}
_, axes = plt.subplots(1, 4, figsize=(14, 3.3), layout="constrained")
for panel, (title, field) in zip(axes, fields.items(), strict=False):
    plot_field(field, axes=panel)
    panel.set_title(title)
plot_convergence({"c = 25": solution, "c = 0": linear}, axes=axes[3])
plt.savefig("semilinear.png", dpi=72)
print("Saved semilinear.png")
