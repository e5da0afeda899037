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
# # Solutions to lab 3

# %%
import matplotlib.pyplot as plt
import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    assemble,
    ds,
    dx,
    exp,
    max_value,
    pi,
    sin,
)

from fd_bddc import ControlProblem, SemismoothNewton
from fd_bddc.pyplot import plot_boundary_control, plot_solution

mesh = UnitSquareMesh(32, 32)
V = FunctionSpace(mesh, "CG", 1)
x = SpatialCoordinate(mesh)
lumped, gamma = dx(scheme="KMV", degree=1), Constant(1)
solver = SemismoothNewton(ControlProblem(
    V, target=10 * (sin(2 * pi * x[0]) + x[1]), alpha=0.1, gamma=gamma, state_bounds=(None, 0.01),
    bcs=DirichletBC(V, 0, "on_boundary")))


def solve_for(value, guess=None):
    """The solution for this γ, and its λ."""
    gamma.assign(value)
    solution = solver.solve(guess)
    return solution, Function(V).interpolate(max_value(solution.state - 0.01, 0) / gamma)


# %% [markdown]
# ## 1. The size of λ
#
# The integral settles first. It is the total force that holds the state down, and a measure has a
# finite total. The other two keep growing, as the same force gathers on an ever thinner set. Only
# the mesh stops them in the end, since nothing on it is thinner than a cell.

# %%
solution, sizes = None, []
print("  gamma  integral  L2 norm  maximum")
for value in 10.0 ** -np.arange(7):
    solution, force = solve_for(value, solution)
    sizes.append([assemble(force * lumped), assemble(force**2 * lumped) ** 0.5,
                  force.dat.data_ro.max()])
    print("{:7.0e} {:9.2f} {:8.2f} {:8.2f}".format(value, *sizes[-1]))

# %% [markdown]
# ## 2. The derivative of the optimal objective
#
# A change of $\gamma$ moves the minimiser, but at a minimiser that has no effect to first order.
# What remains is the derivative of the penalty with the state held fixed:
# $-\|(y-y_b)_+\|^2/2\gamma^2=-\tfrac12\|\lambda\|^2$. So $J$ rises as $\gamma$ falls.

# %%
middle, force = solve_for(1e-3)
derivative = -assemble(force**2 * lumped) / 2
above, below = (solve_for(1e-3 + change, middle)[0].objective for change in (1e-6, -1e-6))
quotient = (above - below) / 2e-6
print(f"formula {derivative:.4f}, difference quotient {quotient:.4f}")

# %% [markdown]
# ## 3. Control on one side
#
# A control on one side is also a control on the whole boundary, and zero is a control on any side.
# So the whole boundary is best and $u=0$ worst. Of the two sides the right one should win, since
# the target is largest near it.

# %%
target = Function(V).interpolate(sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6)
data = {"target": target, "alpha": 1e-4, "beta": 1.8e-3, "sigma": 1e-2, "control_bounds": (-2, 3)}

objectives = {}
_, axes = plt.subplots(1, 3, figsize=(12, 3.4), sharey=True, layout="constrained")
for panel, name, measure in zip(axes, ("all", "right", "left"), (ds, ds(2), ds(1)), strict=True):
    solution = SemismoothNewton(ControlProblem(V, control_on=measure, **data)).solve()
    objectives[name] = solution.objective
    plot_boundary_control(solution, axes=panel)
    panel.set_title(name)
plt.show()
objectives["none"] = assemble(target**2 / 2 * lumped)
for name, objective in objectives.items():
    print(f"{name:>5}: {objective:.5f}")

# %% [markdown]
# ## 4. Boundary control with state bounds
#
# By the maximum principle, a state that obeys the bounds on the rim obeys them inside. So they are
# active on the rim alone, around the two right-hand corners, where the state was most extreme.

# %%
bounded = SemismoothNewton(
    ControlProblem(V, control_on=ds, state_bounds=(-0.2, 0.2), gamma=1e-5, **data)).solve()
active = sum(bounded.active_sets[name].dat.data_ro for name in ("state_lower", "state_upper")) > 0
points = mesh.coordinates.dat.data_ro[active]
depths = np.rint(32 * np.minimum(points, 1 - points).min(axis=1)).astype(int)
print("active vertices on the rim, one cell from it, and so on:", np.bincount(depths))
plot_solution(bounded)
plt.show()
