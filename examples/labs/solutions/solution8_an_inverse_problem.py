# ---
# jupyter:
#   jupytext:
#     notebook_metadata_filter: -jupytext.text_representation.jupytext_version
#     text_representation:
#       extension: .py
#       format_name: percent
#       format_version: '1.3'
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Solutions to lab 8

# %%
import matplotlib.pyplot as plt
import numpy as np
from firedrake import (
    Cofunction,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    VertexOnlyMesh,
    assemble,
    dx,
    errornorm,
    exp,
    grad,
    inner,
    interpolate,
    norm,
    solve,
)

from examples.meshes import OUTER, plate
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_field

mesh = plate(24)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
y, u, v, x = Function(V), Function(U), TestFunction(V), SpatialCoordinate(mesh)
bc = DirichletBC(V, 0, OUTER)

random = np.random.default_rng(0)
points = random.uniform(-1, 1, (300, 2))
points = points[(np.hypot(*points.T) < 0.95) & (np.hypot(*(points - (0.4, 0)).T) > 0.22)]
sensors = VertexOnlyMesh(mesh, points)
S = FunctionSpace(sensors, "DG", 0)
NOISE = 0.01
noise = random.normal(0, NOISE, len(points))

readings, weights, alpha, beta = Function(S), Function(S).assign(1), Constant(1), Constant(0)
problem = VariationalControlProblem(
    F=(inner(grad(y), grad(v)) - u * v) * dx,
    J=weights * (interpolate(y, S) - readings) ** 2 / 2 * dx(sensors),
    state=y, control=u, bcs=bc, alpha=alpha, beta=beta, control_bounds=(0, None))
solver = SemismoothNewton(problem)


def spot(centre, radius):
    return exp(-inner(x - Constant(centre), x - Constant(centre)) / radius**2)


def measure(source):
    """Fill in the readings of this source, and return it as a Function."""
    readings.interpolate(problem.state_for(source))
    readings.dat.data[:] += noise
    return Function(U).interpolate(source)


def sweep(constant, values):
    solution = None
    for value in values:
        constant.assign(value)
        yield (solution := solver.solve(initial_guess=solution))


def error(solution):
    return errornorm(truth, solution.control) / norm(truth)


truth = measure(10 * spot((-0.4, -0.25), 0.25) + 8 * spot((0.1, 0.55), 0.2))
alphas = np.logspace(-1, -5, 13)

# %% [markdown]
# ## 1. The discrepancy principle
#
# The residual falls with $\alpha$, so we stop at the first one that is small enough. Here that is
# one step before the corner, and a little better. But the rule needs $\sigma$ to within a few per
# cent, because the residual hardly changes beyond the corner.


# %%
def first_that_fits(solutions):
    return next(s for s in solutions if 2 * s.costs["misfit"] <= NOISE**2 * len(points))


discrepancy_error = error(first_that_fits(sweep(alpha, alphas)))
print(f"α = {float(alpha):.1e}, relative error {discrepancy_error:.2f}")

# %% [markdown]
# ## 2. Validation
#
# A weight of zero hides a sensor from the fit. The fitted sensors are met ever better as $\alpha$
# falls, but the hidden ones are not: their noise is independent of that which is being fitted. The
# minimum is flat, so this rule tells the order of $\alpha$ and no more.

# %%
hidden = np.arange(len(points)) % 3 == 0
weights.dat.data[hidden] = 0
fits = list(sweep(alpha, alphas))
weights.assign(1)
misses = np.array([Function(S).interpolate(fit.state).dat.data_ro - readings.dat.data_ro
                   for fit in fits])
fitted, predicted = (np.sqrt((misses[:, part] ** 2).mean(axis=1)) for part in (~hidden, hidden))
validated = predicted.argmin()
validation_error = error(fits[validated])
print(f"α = {alphas[validated]:.1e}, relative error {validation_error:.2f}")

_, axes = plt.subplots(layout="constrained")
axes.loglog(alphas, fitted / NOISE, "o-", label="fitted sensors")
axes.loglog(alphas, predicted / NOISE, "s--", label="hidden sensors")
axes.set(xlabel=r"$\alpha$", ylabel=r"root mean square miss / $\sigma$")
axes.legend()
plt.show()

# %% [markdown]
# ## 3. The largest β
#
# At $u=0$ the state is zero, so the adjoint solves $-\Delta p=\sum_id_i\,\delta_{x_i}$: each sensor
# is a point source, as strong as its reading. The law of lab 2 keeps $u$ at zero on a cell as long
# as the mean $\bar p$ there is at most $\beta$. A negative $\bar p$ does not matter, since $u\ge0$.
# So the largest useful $\beta$ is $\max\bar p$, whatever $\alpha$ is.

# %%
p = Function(V)
sources = Cofunction(V.dual()).interpolate(assemble(readings * TestFunction(S) * dx))
solve(inner(grad(TrialFunction(V)), grad(v)) * dx == sources, p, bc)
by_hand, largest = Function(U).interpolate(p).dat.data_ro.max(), problem.largest_beta()
alpha.assign(1e-3)
above, below = (norm(s.control) for s in sweep(beta, (1.01 * largest, 0.99 * largest)))
print(f"by hand {by_hand:.8f}, largest_beta {largest:.8f}")
print(f"‖u‖ is {above:.2g} just above it, and {below:.2g} just below")

# %% [markdown]
# ## 4. Narrow spots
#
# Both sources fit the data equally well, so the data cannot choose between them. The cost chooses:
# $\|u\|^2$ prefers a wide and low source, and $\|u\|_1$ does not mind a narrow and high one. With
# $\beta$ we get a few spikes, whose error in $L^2$ is the larger. Yet both answers put the heat in
# the right places, and get its total right. That much is in the data, and the shape is not.

# %%
truth = measure(100 * spot((-0.4, -0.25), 0.08) + 50 * spot((0.1, 0.55), 0.08))
beta.assign(0)
smooth = first_that_fits(sweep(alpha, np.logspace(-1, -6, 16)))
alpha.assign(1e-6)
sparse = first_that_fits(sweep(beta, problem.largest_beta() * np.logspace(0, -5, 16)))
heats, supports = {}, {}
for name, found in ("α alone", smooth), ("β", sparse):
    heats[name] = assemble(found.control * dx) / assemble(truth * dx)
    supports[name] = assemble(found.active_sets["positive"] * dx)
    print(f"with {name}: relative error {error(found):.2f}, {heats[name]:.0%} of the true heat, "
          f"on an area of {supports[name]:.3f}")

_, axes = plt.subplots(1, 3, figsize=(12.5, 3.6), layout="compressed")
for panel, source, title in zip(axes, (truth, smooth.control, sparse.control),
                                ("the true source", r"with $\alpha$ alone", r"with $\beta$"),
                                strict=True):
    plot_field(source, axes=panel)
    panel.set_title(title)
plt.show()
