"""Robin control: the air around a plate keeps a sample at temperature 1, beside a hot pipe."""

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake import ds, dx, grad, inner

from examples.meshes import HOLE, INCLUSION, OUTER, plate
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_solution

mesh = plate(40)
V, U = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
y, u, v = fd.Function(V), fd.Function(U), fd.TestFunction(V)

# ∂y/∂n = 5 (u − y) on the rim, where u is the air's temperature, and ∂y/∂n = 6 on the pipe.
# F holds u under ds, so solution.control lives on a mesh of that part of the boundary.
problem = VariationalControlProblem(
    F=inner(grad(y), grad(v)) * dx + 5 * (y - u) * v * ds(OUTER) - 6 * v * ds(HOLE),
    J=(y - 1) ** 2 / 2 * dx(INCLUSION),
    state=y, control=u, alpha=2e-4, control_bounds=(-1.5, 1))
solution = SemismoothNewton(problem).solve()
print(solution)

state = plot_solution(solution)[0].axes
state.add_patch(plt.Circle((-0.4, 0), 0.3, fill=False, linestyle="--"))
state.text(-0.4, 0, r"$y \approx 1$", ha="center", va="center")
plt.savefig("robin_control.png", dpi=80)
print("Saved robin_control.png")
