"""A reaction spreads through a gel, and a little light stops it short of the far end."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import dx, grad, inner

from examples.meshes import from_geo
from fd_bddc import Dt, SemismoothNewton, TransientControlProblem
from fd_bddc.pyplot import plot_field

mesh = from_geo("gel.geo")
PROTECTED = 2
DIFFUSIVITY, RATE, THRESHOLD = 2e-9, 0.01, 0.2  # m²/s, 1/s, and the c above which c grows
BRIGHTEST, END = 4e-3, 3600  # 1/s and s

V, U = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
# c is the share that has reacted, and light undoes the reaction at the rate u.
c, u, v = fd.Function(V), fd.Function(U), fd.TestFunction(V)
c.interpolate(1 / (1 + fd.exp((fd.SpatialCoordinate(mesh)[0] - 2e-3) / 6e-4)))
F = (Dt(c) * v + DIFFUSIVITY * inner(grad(c), grad(v))
     - RATE * c * (c - THRESHOLD) * (1 - c) * v + u * c * v) * dx

# Without the final cost, the light would go out early and let the front run on.
problem = TransientControlProblem(
    F, c ** 2 / 2 * dx(PROTECTED), final=END * c ** 2 / 2 * dx(PROTECTED), state=c, control=u,
    times=np.linspace(0, END, 17), alpha=3e3, beta=3, control_bounds=(0, BRIGHTEST))
solution = SemismoothNewton(problem).solve()
dark = problem.state_for(0)
print(solution)

_, axes = plt.subplots(3, 4, figsize=(11, 5.6), layout="compressed", sharex=True, sharey=True)
for column, n in zip(axes.T, (2, 7, 12, 16), strict=True):
    # control[n - 1] acts in the step that ends at times[n].
    fields = (dark[n], 1), (solution.state[n], 1), (solution.control[n - 1], BRIGHTEST)
    for panel, (field, largest) in zip(column, fields, strict=True):
        plot_field(field, axes=panel, cmap="Reds", clim=(0, largest), colorbar=n == 16)
        panel.axvline(6.5e-3, color="black", linestyle="--")
    column[0].set_title(f"{solution.times[n]:.0f} s")
    column[-1].set(xlabel="m", xticks=[0, 4e-3, 8e-3])
for panel, name in zip(axes[:, 0], ("c in the dark", "c with light", "light (1/s)"), strict=True):
    panel.set_ylabel(name)
plt.savefig("front.png", dpi=80)
print("Saved front.png")
