"""Heaters keep the chips of a circuit board warm in the frost, within a budget and a cap."""

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake import dx, grad, inner

from examples.meshes import from_geo
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_field

mesh = from_geo("board.geo")
SCREWS, CHIPS, HEATERS = 1, 2, range(11, 17)
CONDUCTANCE = 25 * 1.6e-3  # W/K: the conductivity along the board, times its thickness
TRANSFER = 2 * 8  # W/(m² K), to the air on both faces
AIR, WANTED, CAP = 253, 298, 313  # K
BUDGET, RATING, HEATER_AREA = 14, 4, 1e-4  # W for all, W for each, and m²

V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
T, v = fd.Function(V), fd.TestFunction(V)
powers = [fd.Function(R) for _ in HEATERS]  # Each control is one number, in W.

F = (CONDUCTANCE * inner(grad(T), grad(v)) + TRANSFER * (T - AIR) * v) * dx
for power, heater in zip(powers, HEATERS, strict=True):
    F -= power / HEATER_AREA * v * dx(heater)
chassis = fd.DirichletBC(V, AIR, SCREWS)

# A few numbers need no cost to be well determined, so α = 0. With γ = 0 the cap is exact.
problem = VariationalControlProblem(
    F, (T - WANTED) ** 2 / 2 * dx(CHIPS), state=T, control=powers, bcs=chassis, alpha=0,
    control_bounds=(0, RATING), constraints=[(sum(powers), None, BUDGET)],
    state_bounds=(None, CAP), gamma=0)
solution = SemismoothNewton(problem).solve()
watts = [float(power) for power in solution.control]
print(solution)
print(f"One more watt would lower the objective by {solution.constraint_multipliers[0]:.2g} K² m².")

_, (board, bars) = plt.subplots(1, 2, figsize=(11, 3.8), width_ratios=(2, 1), layout="constrained")
plot_field(solution.state, axes=board, cmap="coolwarm", clim=(AIR, CAP))
for x, y, width, height in (30, 52, 24, 24), (68, 20, 28, 16), (112, 56, 16, 16):
    board.add_patch(plt.Rectangle((x / 1e3, y / 1e3), width / 1e3, height / 1e3, fill=False))
for number, heater in enumerate(HEATERS, 1):
    centre = [fd.assemble(x * dx(heater)) / HEATER_AREA for x in fd.SpatialCoordinate(mesh)]
    board.text(*centre, number, ha="center", va="center", bbox={"fc": "white"})
board.set(title="temperature (K), with the chips outlined", xlabel="m")
bars.bar(range(1, 7), watts)
bars.axhline(RATING, color="black", linestyle="--")
bars.set(title=f"power (W), {sum(watts):.1f} in all", xlabel="heater")
plt.savefig("circuit_board.png", dpi=80)
print("Saved circuit_board.png")
