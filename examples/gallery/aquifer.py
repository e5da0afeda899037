"""A log-conductivity: map an aquifer from the water levels in its boreholes."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import dx, exp, grad, inner

from examples.meshes import from_geo
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_field

mesh = from_geo("aquifer.geo")
RIVER, RIVER_LEVEL = 1, 50  # a marker, and m
CONDUCTIVITY, THICKNESS = 5e-5, 20  # m/s as first guessed, and m
RAIN, PUMPED, WELL = 1e-8, 2e-3, (800, 250)  # m/s that seep in, and m³/s drawn at a point
NOISE = 0.005  # m, of a reading

V = fd.FunctionSpace(mesh, "CG", 1)
head, m, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
W = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [WELL]), "DG", 0)
well = fd.Cofunction(V.dual()).interpolate(fd.assemble(fd.TestFunction(W) * dx))

# The conductivity is CONDUCTIVITY exp(m), which is positive whatever m is.
F = ((THICKNESS * CONDUCTIVITY * exp(m) * inner(grad(head), grad(v)) - RAIN * v) * dx
     + PUMPED * well)
river = fd.DirichletBC(V, RIVER_LEVEL, RIVER)

boreholes = [(x, y + x % 160 / 2) for x in range(120, 900, 80) for y in range(90, 580, 80)]
S = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, boreholes), "DG", 0)
readings = fd.Function(S)

# The readings cannot fix m at every vertex. The H¹ cost picks a smooth m: J holds its gradient's
# part, and α the rest. Their ratio is the square of the length over which m varies.
LENGTH = 300
J = (((fd.interpolate(head, S) - readings) / NOISE) ** 2 / 2 * dx(S.mesh())
     + inner(grad(m), grad(m)) / 2 * dx)
problem = VariationalControlProblem(F, J, state=head, control=m, bcs=river, alpha=LENGTH ** -2)


def lens(centre, radius):
    offset = fd.SpatialCoordinate(mesh) - fd.Constant(centre)
    return exp(-inner(offset, offset) / radius ** 2)


# Make up the readings: those of a lens of gravel and one of silt, with noise.
truth = fd.Function(V).interpolate(1.5 * lens((300, 480), 150) - 1.5 * lens((480, 220), 130))
readings.interpolate(problem.state_for(truth))
readings.dat.data[:] += np.random.default_rng(0).normal(0, NOISE, len(readings.dat.data))

solution = SemismoothNewton(problem).solve()
print(solution)

_, axes = plt.subplots(1, 3, figsize=(13, 3), layout="compressed")
plot_field(truth, axes=axes[0], limit=1.5)
plot_field(solution.state, axes=axes[1], cmap="viridis")
axes[1].plot(*np.transpose(boreholes), "k.", *WELL, "r*")
plot_field(solution.control, axes=axes[2], limit=1.5)
titles = "true $m$", "water level (metres), boreholes and well", "$m$ found"
for panel, title in zip(axes, titles, strict=True):
    panel.set(title=title, xlabel="metres")
plt.savefig("aquifer.png", dpi=80)
print("Saved aquifer.png")
