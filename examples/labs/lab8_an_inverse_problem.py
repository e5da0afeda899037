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
# # Lab 8: an inverse problem
#
# So far we have chosen $u$ to get a state that we wanted. Now nature has chosen it, and we want to
# know what it chose. A plate is heated by an unknown source,
#
# $$-\Delta y=u\text{ in }\Omega,\qquad y=0\text{ on the rim},$$
#
# and its hole is insulated. Sensors at the points $x_i$ give noisy readings $d_i$ of the
# temperature. We look for a source that explains them:
#
# $$\min\;\tfrac12\sum_i\big(y(x_i)-d_i\big)^2+\tfrac\alpha2\|u\|^2,\qquad u\ge0.$$
#
# This is a control problem like the others, but $\alpha$ is no longer a price that someone tells
# us. It is a **regularisation**, and we must choose it from the data.

# %%
import matplotlib.pyplot as plt
import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    VertexOnlyMesh,
    dx,
    errornorm,
    exp,
    grad,
    inner,
    interpolate,
    norm,
    sin,
)

from examples.meshes import OUTER, plate
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_field

# %% [markdown]
# ## 1. Sensors
#
# Firedrake holds a set of points as a `VertexOnlyMesh`. A DG0 `Function` on it has one value at
# each point, `interpolate` reads the state there, and an integral over it is a sum. We scatter the
# sensors at random, and keep those that fall on the plate.

# %%
mesh = plate(24)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
y, u, v = Function(V), Function(U), TestFunction(V)

random = np.random.default_rng(0)
points = random.uniform(-1, 1, (300, 2))
points = points[(np.hypot(*points.T) < 0.95) & (np.hypot(*(points - (0.4, 0)).T) > 0.22)]
sensors = VertexOnlyMesh(mesh, points)
S = FunctionSpace(sensors, "DG", 0)
readings, alpha = Function(S), Constant(1)

problem = VariationalControlProblem(
    F=(inner(grad(y), grad(v)) - u * v) * dx,
    J=(interpolate(y, S) - readings) ** 2 / 2 * dx(sensors),
    state=y, control=u, bcs=DirichletBC(V, 0, OUTER), alpha=alpha, control_bounds=(0, None))

# %% [markdown]
# To judge a method we need a case whose answer we know. So we invent a source, let
# `problem.state_for` solve for its state, read the sensors, and add noise. Each solve reads
# `readings` and `alpha` again, so we may fill them in after stating the problem.

# %%
x = SpatialCoordinate(mesh)


def spot(centre, radius):
    return exp(-inner(x - Constant(centre), x - Constant(centre)) / radius**2)


NOISE = 0.01
truth = Function(U).interpolate(10 * spot((-0.4, -0.25), 0.25) + 8 * spot((0.1, 0.55), 0.2))
true_state = problem.state_for(truth)
readings.interpolate(true_state)
readings.dat.data[:] += random.normal(0, NOISE, len(points))

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="compressed")
plot_field(truth, axes=left)
plot_field(true_state, axes=right)
right.plot(*points.T, "k.", markersize=3)
left.set_title("the true source")
right.set_title(f"its state, and {len(points)} sensors")
plt.show()

# %% [markdown]
# ## 2. Why the data are not enough
#
# The equation smooths. A ripple of wave number $k$ in the source reaches the state divided by about
# $k^2$, so a large change of the source can hide below the noise. Read backwards, that says that
# the noise in the data, if we fit it, comes back multiplied by $k^2$.

# %%
traces = {}
for k in 5, 10, 20, 40:
    ripple = problem.state_for(5 * sin(k * x[0]) * sin(k * x[1]))
    traces[k] = Function(S).interpolate(ripple).dat.data_ro.std()
    print(f"a ripple of height 5 and k = {k:2} moves the readings by {traces[k] / NOISE:.2f} "
          "times the noise")

# %% [markdown]
# ## 3. A sweep over α
#
# We solve for many $\alpha$, from the largest down, and start each solve from the one before.
# `Solution.costs` splits the objective: `"misfit"` is $J$, and `"control"` is
# $\tfrac\alpha2\|u\|^2$. From them we get the two lengths that compete, that of the residual
# $y(x_i)-d_i$ and that of the source.

# %%
solver = SemismoothNewton(problem)
alphas = np.logspace(0, -6, 19)
solutions = []
for value in alphas:
    alpha.assign(value)
    solutions.append(solver.solve(initial_guess=solutions[-1] if solutions else None))

residuals = np.sqrt([2 * solution.costs["misfit"] for solution in solutions])
sizes = np.sqrt([2 * solution.costs["control"] for solution in solutions] / alphas)
cold = solver.solve()
print("Newton steps:", *(len(solution.history) for solution in solutions))
print(f"from zero, the last α takes {len(cold.history)}")

# %% [markdown]
# ## 4. The L-curve
#
# Plot one length against the other, on logarithmic axes. The curve has two arms. Where $\alpha$ is
# large, lowering it buys a much better fit for a slightly larger source: we are still fitting the
# signal. Where it is small, a much larger source buys almost nothing: we are fitting the noise. The
# **corner** between the arms is the point of greatest curvature. Finding it needs neither the true
# source nor the size of the noise.

# %%
a, b = np.log(residuals), np.log(sizes)
da, db = np.gradient(a), np.gradient(b)
curvatures = (db * np.gradient(da) - da * np.gradient(db)) / np.hypot(da, db) ** 3
corner = curvatures.argmax()

# Only because we invented the source can we also see how good each answer is.
errors = np.array([errornorm(truth, solution.control) for solution in solutions]) / norm(truth)
print(f"the corner:  α = {alphas[corner]:.1e}, relative error {errors[corner]:.2f}")
print(f"the best:    α = {alphas[errors.argmin()]:.1e}, relative error {errors.min():.2f}")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.loglog(residuals, sizes, ".-", residuals[corner], sizes[corner], "o")
left.set(xlabel="length of the residual", ylabel=r"$\|u\|$", title="the L-curve and its corner")
right.loglog(alphas, errors, ".-", alphas[corner], errors[corner], "o")
right.set(xlabel=r"$\alpha$", ylabel="relative error of $u$", title="what it cannot see")
plt.show()

# %%
_, axes = plt.subplots(1, 3, figsize=(12.5, 3.6), layout="compressed")
for panel, index, name in zip(axes, (0, corner, -1), ("too large", "the corner", "too small"),
                              strict=True):
    plot_field(solutions[index].control, axes=panel)
    panel.set_title(rf"{name}: $\alpha$ = {alphas[index]:.0e}")
plt.show()

# %% [markdown]
# Read the colour bars. Too large an $\alpha$ smears the two spots into one, and too small a one
# breaks them into spikes, although that source fits the data best of all. The corner lies near the
# least error. That is common, but no theorem: the L-curve is a rule of thumb.
#
# We also made the data with the very model that we inverted. This is known as the *inverse crime*,
# since it hides the model's error. It does little harm here, where the noise is far larger than the
# error of the mesh.
#
# ## Exercises
#
# 1. If you know the noise's standard deviation $\sigma$, the true source leaves a residual of about
#    $\sigma\sqrt N$ on $N$ sensors. The *discrepancy principle* takes the largest $\alpha$ that
#    fits as well as that. Which is it, and how good is its source?
# 2. Choose $\alpha$ by *validation*: fit two thirds of the sensors, and see how well each answer
#    predicts the others. Give the sensors weights, so that you need only one problem.
# 3. Add the cost $\beta\|u\|_1$. Above `problem.largest_beta()` the source is zero. Derive that
#    number from the adjoint at $u=0$, and check it from both sides.
# 4. Take two narrow spots, of radius 0.08, as the true source. With a small $\alpha$, lower $\beta$
#    from its largest value until the discrepancy principle is met. Compare with $\beta=0$.
#    What do the two answers agree on?
