"""Learning α and β: which weights find three known leaks best, and do they find a fourth?"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import ds, dx, grad, inner
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    minimize,
    pause_annotation,
)

from examples.meshes import from_geo
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_field

# The plant and the sensors of gas_leak.py.
mesh = from_geo("site.geo")
WEST, EAST, PIPES = 1, 2, 2
SPEED, DIFFUSIVITY, HEIGHT, NOISE = 1.5, 4, 10, 2e-8  # m/s, m²/s, m, kg/m³
V, U, R = (fd.FunctionSpace(mesh, *element) for element in (("CG", 1), ("DG", 0), ("R", 0)))
c, q, v, potential = fd.Function(V), fd.Function(U), fd.TestFunction(V), fd.Function(V)
fd.solve(inner(grad(potential), grad(v)) * dx + SPEED * v * ds(WEST) == 0, potential,
         fd.DirichletBC(V, 0, EAST))
F = ((DIFFUSIVITY * inner(grad(c), grad(v)) + inner(grad(potential), grad(c)) * v) * dx
     - q / HEIGHT * v * dx(PIPES))
masts = [(x, y) for x in range(25, 200, 33) for y in range(7, 120, 15) if (x, y) != (124, 37)]
sensors = fd.VertexOnlyMesh(mesh, masts)
readings = fd.Function(fd.FunctionSpace(sensors, "DG", 0))
misfit = (fd.interpolate(c, readings.function_space()) - readings) / NOISE

# pyadjoint differentiates by Functions, so each weight is a Real one. We learn their logarithms.
log_alpha, log_beta = fd.Function(R, val=11.0), fd.Function(R, val=6.5)
problem = VariationalControlProblem(
    F, misfit ** 2 / 2 * dx(sensors), state=c, control=q, bcs=fd.DirichletBC(V, 0, WEST),
    alpha=10 ** log_alpha, beta=10 ** log_beta, control_bounds=(0, None))
solver, random = SemismoothNewton(problem), np.random.default_rng(0)


def trial(x, y):
    """A known leak in kg/(m² s), and the noisy readings that it gives."""
    offset = fd.SpatialCoordinate(mesh) - fd.Constant((x, y))
    leak = fd.Function(U).interpolate(3e-5 * fd.exp(-inner(offset, offset) / 30))
    seen = fd.Function(readings.function_space()).interpolate(problem.state_for(leak))
    seen.dat.data[:] += random.normal(0, NOISE, len(seen.dat.data))
    return leak, seen


def find(leak, seen):
    """The solution for some readings, and its squared error relative to the true leak."""
    readings.assign(seen)
    found = solver.solve()
    return found, (fd.assemble((found.control - leak) ** 2 * dx(PIPES))
                   / fd.assemble(leak ** 2 * dx(PIPES)))


training, unseen = [trial(72, 86), trial(140, 30), trial(110, 60)], trial(72, 35)
before, error_before = find(*unseen)

continue_annotation()
loss = sum(find(*pair)[1] for pair in training) / len(training)
pause_annotation()
# Without "l2", pyadjoint would divide the gradient by the plant's area, and stop at once.
weights, path = [Control(log, riesz_map="l2") for log in (log_alpha, log_beta)], []
reduced = ReducedFunctional(
    loss, weights, eval_cb_post=lambda value, logs: path.append([*map(float, logs), value]))
best = minimize(reduced, bounds=[(6, 4), (12, 7)], options={"ftol": 1e-3})

log_alpha.assign(best[0])
log_beta.assign(best[1])
solution, error = find(*unseen)
print(f"alpha = {10 ** float(log_alpha):.2e} and beta = {10 ** float(log_beta):.2e}, after "
      f"{len(path)} evaluations.")
print(f"The error on the unseen leak falls from {error_before ** 0.5:.0%} to {error ** 0.5:.0%}.")

_, (search, *maps) = plt.subplots(1, 3, figsize=(12.5, 3.4), layout="compressed")
alphas, betas, losses = np.transpose(path)
search.plot(10 ** alphas, 10 ** betas, color="grey", zorder=0)
plt.colorbar(search.scatter(10 ** alphas, 10 ** betas, c=100 * losses ** 0.5), label="%")
search.set(xscale="log", yscale="log", xlabel="α", ylabel="β", title="error on the three trials")
for axes, found, word in zip(maps, (before, solution), ("before", "after"), strict=True):
    plot_field(found.control, axes=axes)
    axes.plot(72, 35, "k+")
    axes.set(title=f"a fourth leak (kg/(m² s)), {word}", xlabel="m", xlim=(50, 94), ylim=(17, 53))
plt.savefig("learning.png", dpi=80)
print("Saved learning.png")
