"""Elasticity: where should props push on a beam that sags under its own weight?"""

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake import div, ds, dx, grad, inner, sym

from examples.meshes import BOTTOM, LEFT, strip
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_boundary_control, plot_field

mesh = strip(16, length=8, holes=[((centre, 0.5), 0.25) for centre in (2, 4, 6)])
V, U = fd.VectorFunctionSpace(mesh, "CG", 1), fd.VectorFunctionSpace(mesh, "DG", 0)
y, u, v = fd.Function(V), fd.Function(U), fd.TestFunction(V)

# The state is the displacement, and the control a force on the underside. Both are vectors.
stress = 2 * 1000 * sym(grad(y)) + 1500 * div(y) * fd.Identity(2)
weight = fd.Constant((0, -0.5))
F = (inner(stress, grad(v)) - inner(weight, v)) * dx - inner(u, v) * ds(BOTTOM)
clamp = fd.DirichletBC(V, 0, LEFT)

# Each component has its own bounds: a prop can push sideways either way, but cannot pull down.
problem = VariationalControlProblem(F, inner(y, y) / 2 * dx, state=y, control=u, bcs=clamp,
                                    alpha=1e-8, beta=2e-5, control_bounds=((-1, 0), (1, 2)))
solution = SemismoothNewton(problem).solve()
print(solution)

fd.solve(F == 0, y, clamp)  # The solve left u at zero, so this is the beam without props.
_, axes = plt.subplots(3, figsize=(9, 5.2), layout="constrained", sharex=True)
plot_field(y, axes=axes[0])
plot_field(solution.state, axes=axes[1])
plot_boundary_control(solution, axes=axes[2])
for panel, title in zip(axes, ("displacement without props", "displacement with props",
                               "force on the underside"), strict=True):
    panel.set_title(title)
plt.savefig("elasticity.png", dpi=100)
print("Saved elasticity.png")
