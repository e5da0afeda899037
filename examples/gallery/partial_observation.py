"""Partial observation: heaters outside a sample set up a temperature gradient within it."""

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake import dx, grad, inner

from examples.meshes import INCLUSION, MATRIX, OUTER, plate
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_solution

mesh = plate(40)
V, U = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
y, u, v = fd.Function(V), fd.Function(U), fd.TestFunction(V)
target = 0.5 + 3 * fd.SpatialCoordinate(mesh)[1]

# The markers say where the control acts, and where the state is observed.
problem = VariationalControlProblem(
    F=inner(grad(y), grad(v)) * dx - u * v * dx(MATRIX),
    J=(y - target) ** 2 / 2 * dx(INCLUSION),
    state=y, control=u, bcs=fd.DirichletBC(V, 0, OUTER),
    alpha=1e-7, beta=2e-5, control_bounds=(-60, 60))
solution = SemismoothNewton(problem).solve()
print(solution)

plot_solution(solution)
for axes in plt.gcf().axes:
    axes.add_patch(plt.Circle((-0.4, 0), 0.3, fill=False, linestyle="--"))
    axes.text(-0.4, 0, "observed", ha="center", va="center")
plt.savefig("partial_observation.png", dpi=80)
print("Saved partial_observation.png")
