"""Coefficient identification: find where a plate absorbs, from a noisy image of its state."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import dx, grad, inner

from examples.meshes import OUTER, plate
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_field

mesh = plate(40)
V, U = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
y, u, v = fd.Function(V), fd.Function(U), fd.TestFunction(V)

# The control multiplies the state, so the problem is not convex.
F = (inner(grad(y), grad(v)) + u * y * v) * dx
bc = fd.DirichletBC(V, 1, OUTER)


def disk(centre, radius):
    offset = fd.SpatialCoordinate(mesh) - fd.Constant(centre)
    return fd.conditional(inner(offset, offset) < radius ** 2, 1, 0)


# Make up a measurement: the state of a known coefficient, with noise of 1% of its largest value.
truth = fd.Function(U).interpolate(10 * (disk((-0.4, -0.2), 0.28) + disk((0.1, 0.55), 0.16)))
measured = fd.Function(V)
fd.solve(fd.replace(F, {y: measured, u: truth}) == 0, measured, bc)
measured.dat.data[:] += np.random.default_rng(0).normal(0, 0.01, measured.dat.data.shape)

# α keeps the coefficient from fitting the noise, and β keeps it at zero where the data allow.
problem = VariationalControlProblem(F, (y - measured) ** 2 / 2 * dx, state=y, control=u, bcs=bc,
                                    alpha=1e-6, beta=1e-5, control_bounds=(0, None))
solution = SemismoothNewton(problem).solve()
print(solution)

_, axes = plt.subplots(1, 3, figsize=(12.5, 3.6), layout="compressed")
plot_field(truth, axes=axes[0], limit=12)
plot_field(measured, axes=axes[1], cmap="viridis", clim=(0.5, 1))
plot_field(solution.control, axes=axes[2], limit=12)
for panel, title in zip(axes, ("true coefficient", "measured state", "found"), strict=True):
    panel.set_title(title)
plt.savefig("coefficient.png", dpi=80)
print("Saved coefficient.png")
