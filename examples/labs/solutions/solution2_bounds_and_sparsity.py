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
# # Solutions to lab 2

# %%
import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    assemble,
    dx,
    exp,
    pi,
    sin,
)

from fd_bddc import ControlProblem, SemismoothNewton

alpha, beta = Constant(1e-4), 1.8e-3


def problem_on(n):
    mesh = UnitSquareMesh(n, n)
    V = FunctionSpace(mesh, "CG", 1)
    x = SpatialCoordinate(mesh)
    return ControlProblem(
        V, target=sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6,
        alpha=alpha, beta=beta, control_bounds=(-30, 30), bcs=DirichletBC(V, 0, "on_boundary"))


# %% [markdown]
# ## 1. Newton's steps and the mesh
#
# The count hardly moves. Semismooth Newton also converges for the problem before discretisation,
# and the iterates on each mesh approximate those of that one iteration. This is called *mesh
# independence*. It rests on the smoothing of the Poisson solves: $F$ is applied to $p$, which is
# more regular than $u$.

# %%
newton_steps = {n: len(SemismoothNewton(problem_on(n)).solve().history) for n in (16, 32, 64, 128)}
print(newton_steps)

# %% [markdown]
# ## 2. The limit α → 0
#
# $F$ becomes a staircase with the values $u_a$, $0$ and $u_b$: the control is *bang-off-bang*. It
# is free where $\beta<|\bar p|<\beta+30\alpha$. If the limiting adjoint crosses the levels
# $\pm\beta$ with a slope, this is a band whose area is proportional to $\alpha$. The first tenfold
# reduction of $\alpha$ shrinks the area fourfold and the second eightfold, on the way to tenfold.

# %%
problem = problem_on(64)
solver = SemismoothNewton(problem)
free_areas = []
for value in 1e-4, 1e-5, 1e-6:
    alpha.assign(value)
    solution = solver.solve()
    sets = solution.active_sets
    free_areas.append(assemble((sets["positive"] + sets["negative"]) * dx))
    print(f"alpha = {value:.0e}: the control is free on {free_areas[-1]:.1%} of the square")

# %% [markdown]
# ## 3. Continuation in α
#
# Plain Newton converges from nearby, and the solution for a slightly larger $\alpha$ is nearby. So
# begin where the problem is easy and lower $\alpha$ in stages. This reaches the same solution, but
# with more steps in all than the line search took, and we had to choose the stages: with half as
# many, plain Newton fails again.

# %%
plain = SemismoothNewton(problem, {"snes_linesearch_type": "basic"})
staged, stage_steps = None, []
for value in np.geomspace(1e-4, 1e-7, 13):
    alpha.assign(value)
    staged = plain.solve(staged)
    stage_steps.append(len(staged.history))
solution = solver.solve()
print(f"in stages: objective {staged.objective:.12f} after {stage_steps} steps")
print(f"line search: objective {solution.objective:.12f} after {len(solution.history)} steps")

# %% [markdown]
# ## 4. The multiplier
#
# Put each piece of $F$ into $\mu=\bar p-\alpha u$:
#
# | set | lower | negative | zero | positive | upper |
# | --- | --- | --- | --- | --- | --- |
# | $\mu$ | $\le-\beta$ | $-\beta$ | in $[-\beta,\beta]$ | $\beta$ | $\ge\beta$ |
#
# Where the control is free, $\mu$ is the derivative of $\beta|u|$. At zero it is any slope between
# the two one-sided ones. At a bound, the excess over $\beta$ is the rate at which the objective
# would fall if the bound were relaxed there.

# %%
multiplier_ranges = {}
for name in "lower", "negative", "zero", "positive", "upper":
    scaled = solution.multiplier.dat.data_ro[solution.active_sets[name].dat.data_ro > 0] / beta
    multiplier_ranges[name] = scaled.min(), scaled.max()
    print(f"{name:>8}: mu / beta from {scaled.min():6.3f} to {scaled.max():6.3f}")
