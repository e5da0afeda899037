"""An initial state from later readings: where was a puff of gas released, and how much?"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import ds, dx, grad, inner

from examples.meshes import from_geo
from fd_bddc import Dt, SemismoothNewton, Series, TransientControlProblem
from fd_bddc.pyplot import plot_field

mesh = from_geo("site.geo", coarsening=2)
WEST, EAST = 1, 2
SPEED, DIFFUSIVITY, HEIGHT = 1.5, 3, 10  # m/s, m²/s, and the m through which the gas mixes
NOISE = 2e-6  # kg/m³, of a sensor
times = np.linspace(0, 90, 16)  # s

V = fd.FunctionSpace(mesh, "CG", 1)
c, first, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)  # kg/m³, now and at the start
potential = fd.Function(V)
fd.solve(inner(grad(potential), grad(v)) * dx + SPEED * v * ds(WEST) == 0, potential,
         fd.DirichletBC(V, 0, EAST))
F = (Dt(c) * v + DIFFUSIVITY * inner(grad(c), grad(v)) + inner(grad(potential), grad(c)) * v) * dx
clean_air = fd.DirichletBC(V, 0, WEST)

# The sensors all stand downwind. A Series holds their readings at each time.
masts = [(x, y) for x in (85, 160) for y in range(10, 120, 20)]
sensors = fd.VertexOnlyMesh(mesh, masts)
S = fd.FunctionSpace(sensors, "DG", 0)
readings, beta = [fd.Function(S) for _ in times], fd.Constant(0)
J = ((fd.interpolate(c, S) - Series(times, readings)) / NOISE) ** 2 / 2 * dx(sensors)
problem = TransientControlProblem(
    F, J, state=c, control=first, static=[first], initial=first, times=times, bcs=clean_air,
    alpha=2e7, beta=beta, control_bounds=(0, None))

# Make up the readings: those of one puff, with noise.
CENTRE, MASS, RADIUS = (40, 42), 1, 12  # m, kg and m
offset = (fd.SpatialCoordinate(mesh) - fd.Constant(CENTRE)) / RADIUS
truth = fd.Function(V).interpolate(
    MASS / (np.pi * RADIUS ** 2 * HEIGHT) * fd.exp(-inner(offset, offset)))
random = np.random.default_rng(0)
for reading, state in zip(readings, problem.state_for(truth), strict=True):
    reading.interpolate(state).dat.data[:] += random.normal(0, NOISE, len(masts))

beta.assign(0.01 * problem.largest_beta())
solution = SemismoothNewton(problem).solve()
print(solution)
print(f"Found {HEIGHT * fd.assemble(solution.control * dx):.2f} kg of {MASS}.")

_, (true, curves, found) = plt.subplots(1, 3, figsize=(14, 3), width_ratios=(1.4, 1, 1.4),
                                        layout="constrained")
for panel, field, name in (true, truth, "true start"), (found, solution.control, "start found"):
    plot_field(field, axes=panel, cmap="Reds", clim=(0, truth.dat.data_ro.max()))
    panel.plot(*np.transpose(masts), "k.")
    panel.set(title=f"{name} (kg/m³), and the sensors", xlabel="m")
curves.plot(times, [reading.dat.data_ro for reading in readings], ".")
curves.set_prop_cycle(None)
curves.plot(times, [fd.Function(S).interpolate(state).dat.data_ro for state in solution.state])
curves.set(title="readings and their fit", ylabel="kg/m³", xlabel="s")
plt.savefig("puff.png", dpi=80)
print("Saved puff.png")
