"""A source from sensors: where do a plant's pipes leak gas, and how much?"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import ds, dx, grad, inner

from examples.meshes import from_geo
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_field

mesh = from_geo("site.geo")
WEST, EAST, PIPES = 1, 2, 2  # two markers of the boundary, and one of cells
SPEED, DIFFUSIVITY, HEIGHT = 1.5, 4, 10  # m/s, m²/s, and the m through which the gas mixes
NOISE = 2e-8  # kg/m³, of a sensor

V, U = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
c, q, v = fd.Function(V), fd.Function(U), fd.TestFunction(V)  # kg/m³ of gas, kg/(m² s) of leak
potential = fd.Function(V)
fd.solve(inner(grad(potential), grad(v)) * dx + SPEED * v * ds(WEST) == 0, potential,
         fd.DirichletBC(V, 0, EAST))
F = ((DIFFUSIVITY * inner(grad(c), grad(v)) + inner(grad(potential), grad(c)) * v) * dx
     - q / HEIGHT * v * dx(PIPES))
clean_air = fd.DirichletBC(V, 0, WEST)

# An integral over a VertexOnlyMesh is a sum over its points.
masts = [(x, y) for x in range(25, 200, 33) for y in range(7, 120, 15)]
masts.remove((124, 37))  # It would stand in the hall.
sensors = fd.VertexOnlyMesh(mesh, masts)
S = fd.FunctionSpace(sensors, "DG", 0)
readings, beta = fd.Function(S), fd.Constant(0)
problem = VariationalControlProblem(
    F, ((fd.interpolate(c, S) - readings) / NOISE) ** 2 / 2 * dx(sensors), state=c, control=q,
    bcs=clean_air, alpha=1e8, beta=beta, control_bounds=(0, None))


def leak(centre, rate):
    """So many kg/s, spread over a few metres of pipe."""
    offset = fd.SpatialCoordinate(mesh) - fd.Constant(centre)
    shape = fd.Function(U).interpolate(fd.exp(-inner(offset, offset) / 9))
    return rate / fd.assemble(shape * dx(PIPES)) * shape


# Make up the readings: those of two leaks, with noise.
LEAKS = {(72, 86): 1e-3, (140, 30): 6e-4}
readings.interpolate(problem.state_for(sum(leak(*item) for item in LEAKS.items())))
readings.dat.data[:] += np.random.default_rng(0).normal(0, NOISE, len(readings.dat.data))

# β has awkward units, so give it as a share of the β at which no leak would be found.
beta.assign(0.01 * problem.largest_beta())
solution = SemismoothNewton(problem).solve()
print(solution)
print(f"Found {fd.assemble(solution.control * dx):.2e} kg/s of {sum(LEAKS.values()):.2e}.")

_, (gas, found) = plt.subplots(1, 2, figsize=(12.5, 3.6), layout="compressed")
plot_field(solution.state, axes=gas)
gas.plot(*np.transpose(masts), "k.")
gas.set(title="gas (kg/m³), and the sensors", xlabel="m")
plot_field(solution.control, axes=found)
for x, y, width, height in (70, 10, 4, 100), (138, 10, 4, 48), (74, 58, 100, 4):
    found.add_patch(plt.Rectangle((x, y), width, height, fill=False, edgecolor="grey"))
found.plot(*np.transpose(list(LEAKS)), "ko", fillstyle="none", markersize=24)
found.set(title="leaks found on the pipes (kg/(m² s)), true ones circled", xlabel="m")
plt.savefig("gas_leak.png", dpi=80)
print("Saved gas_leak.png")
