"""Four heaters take the cavity of a steel mould along a ramp, and no steel may pass a cap."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import ds, dx, grad, inner

from examples.meshes import from_geo
from fd_bddc import Dt, SemismoothNewton, TransientControlProblem
from fd_bddc.pyplot import plot_field, plot_real_controls

mesh = from_geo("mould.geo")
OUTSIDE, CAVITY, BORES = 1, 2, range(11, 15)
CAPACITY, CONDUCTIVITY, TRANSFER = 3.6e6, 30, 25  # J/(m³ K), W/(m K), and W/(m² K) to the air
AIR, WANTED, CAP = 293, 433, 443  # K
RAMP, END, RATING = 1200, 1800, 2000  # s, s, and W for each metre of a heater

V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
T, v, t = fd.Function(V).assign(AIR), fd.TestFunction(V), fd.Constant(0)  # T starts from its value.
powers = [fd.Function(R) for _ in BORES]  # One number in each step

F = ((CAPACITY * Dt(T) * v + CONDUCTIVITY * inner(grad(T), grad(v))) * dx
     + TRANSFER * (T - AIR) * v * ds(OUTSIDE))
for power, bore in zip(powers, BORES, strict=True):
    F -= power / fd.assemble(1 * ds(bore, domain=mesh)) * v * ds(bore)
ramp = AIR + (WANTED - AIR) * fd.min_value(t / RAMP, 1)

# With γ = 0 the cap is exact.
problem = TransientControlProblem(
    F, (T - ramp) ** 2 / 2 * ds(CAVITY), state=T, control=powers, time=t,
    times=np.linspace(0, END, 25), alpha=1e-6, control_bounds=(0, RATING),
    state_bounds=(None, CAP), gamma=0)
solution = SemismoothNewton(problem).solve()
print(solution)

length = fd.assemble(1 * ds(CAVITY, domain=mesh))
cavity = [fd.assemble(state * ds(CAVITY)) / length for state in solution.state]
hottest = [state.dat.data_ro.max() for state in solution.state]

_, (steel, curves, heaters) = plt.subplots(1, 3, figsize=(14, 3.4), width_ratios=(1.5, 1, 1),
                                           layout="constrained")
plot_field(solution.state[np.searchsorted(solution.times, RAMP)], axes=steel, cmap="coolwarm")
for number, bore in enumerate(BORES, 1):
    x, y = (fd.assemble(x * ds(bore)) / fd.assemble(1 * ds(bore, domain=mesh))
            for x in fd.SpatialCoordinate(mesh))
    steel.text(x, y, number, ha="center", va="center")
steel.set(title="temperature (K) at the end of the ramp", xlabel="m")
curves.plot(solution.times, hottest, label="hottest steel")
curves.plot(solution.times, cavity, label="mean of the cavity")
curves.plot([0, RAMP, END], [AIR, WANTED, WANTED], "k:", label="ramp")
curves.axhline(CAP, color="black", linestyle="--", label="cap")
curves.set(title="temperature (K)", xlabel="s")
curves.legend()
heaters.legend(plot_real_controls(solution, axes=heaters, legend=False), "1234", title="heater",
               loc="lower left", ncols=2)
heaters.set(title="power (W/m)", xlabel="s")
plt.savefig("mould.png", dpi=80)
print("Saved mould.png")
