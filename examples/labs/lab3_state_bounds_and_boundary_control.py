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
# # Lab 3: state bounds and boundary control
#
# Now the plate must nowhere get hotter than $y_b$. This looks like the bound on the control in
# lab 2, but it is much harder. Where $y=y_b$ on a whole region, the state equation fixes the
# control there, and much of the force that holds the state down acts on the region's rim. That
# multiplier is a measure and not a function, so no pointwise law like $u=F(\bar p)$ describes it.
#
# The way out is to allow a violation and to charge for it, by the **Moreau–Yosida penalty**:
#
# $$\min\;\tfrac12\|y-y_d\|^2+\tfrac\alpha2\|u\|^2+\frac1{2\gamma}\|(y-y_b)_+\|^2,
#   \qquad t_+=\max(t,0).$$
#
# Only the adjoint equation changes. It gains the penalty's derivative $\lambda$:
#
# $$-\Delta p=y_d-y-\lambda,\qquad \lambda=\frac{(y-y_b)_+}{\gamma}.$$
#
# This is piecewise linear in $y$, so semismooth Newton applies. The state's active set consists of
# the vertices at which $y>y_b$.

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
    norm,
    pi,
    sin,
)

from fd_bddc import ControlProblem, SemismoothNewton, continuation
from fd_bddc.progress import progress
from fd_bddc.pyplot import plot_convergence, plot_field, plot_solution

BOUND = 0.01


def problem_on(mesh, gamma):
    V = FunctionSpace(mesh, "CG", 1)
    x = SpatialCoordinate(mesh)
    return ControlProblem(V, target=10 * (sin(2 * pi * x[0]) + x[1]), alpha=0.1, gamma=gamma,
                          state_bounds=(None, BOUND), bcs=DirichletBC(V, 0, "on_boundary"))


mesh = UnitSquareMesh(32, 32)
gamma = Constant(1e-4)
solver = SemismoothNewton(problem_on(mesh, gamma))
solution = solver.solve()
print(solution)
plot_solution(solution)
plt.show()

# %% [markdown]
# ## The violation against γ
#
# The state exceeds its bound on the hatched set. It must, or the penalty would exert no force. How
# fast does the excess go away as $\gamma\to0$? We lower $\gamma$ tenfold at a time, and start each
# solve from the one before.

# %%
gammas = 10.0 ** -np.arange(7)
path = []
for value in progress(gammas, "gamma"):
    gamma.assign(value)
    path.append(solver.solve(path[-1] if path else None))

violations = [s.state_violation for s in path]
print("  gamma  violation  objective  Newton steps")
for value, s in zip(gammas, path, strict=True):
    print(f"{value:7.0e} {s.state_violation:10.1e} {s.objective:10.5f} {len(s.history):13d}")

_, axes = plt.subplots(layout="constrained")
axes.loglog(gammas, violations, "o-", label=r"$\max\,(y-y_b)_+$")
axes.loglog(gammas[3:], 10 * gammas[3:], "k:", label=r"proportional to $\gamma$")
axes.set(xlabel=r"$\gamma$", ylabel="violation")
axes.legend()
plt.show()

# %% [markdown]
# The objective rises towards that of the problem with the strict bound. The violation is
# $\gamma\max\lambda$, and it falls more slowly than $\gamma$ because $\lambda$ grows: it is turning
# into the measure.

# %%
_, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="compressed")
for panel, value, s in zip(axes, gammas[2::2], path[2::2], strict=True):
    plot_field(s.state_multiplier, axes=panel)
    panel.set_title(f"λ for γ = {value:.0e}")
plt.show()

# %% [markdown]
# ## Continuation
#
# A small $\gamma$ makes the kink sharp, and Newton's linearisation holds only very near it. From a
# zero start the line search then takes tiny steps. The solver notices that, and lets an
# interior-point method, which rounds the kink off, take over. A start from a
# neighbouring problem needs no such help. Following a path of problems is called **continuation**.

# %%
cold = solver.solve()
print(f"gamma = {float(gamma):.0e}: {len(cold.history)} steps from zero, "
      f"{len(path[-1].history)} from the previous gamma")
plot_convergence({"from zero": cold, "from the previous γ": path[-1]})
plt.show()

# %% [markdown]
# The better start has by far the *larger* residual at first. A residual is not a distance from the
# solution, and here it misleads in both directions. Look at the first iterate of each run.

# %%
firsts = {"from zero": next(solver.steps()), "from the previous γ": next(solver.steps(path[-2]))}
adjoint_errors, lowest = {}, {}
print("after one step        residual  error of p  lowest y")
for name, first in firsts.items():
    adjoint_errors[name] = norm(first.adjoint - cold.adjoint) / norm(cold.adjoint)
    lowest[name] = first.state.dat.data_ro.min()
    print(f"{name:20} {first.history[-1].residual:9.1e} {adjoint_errors[name]:11.1e} "
          f"{lowest[name]:9.3f}")

# %% [markdown]
# The warm start's adjoint, and with it the control, is much the nearer. Its residual comes from the
# state. At each vertex Newton's unknown is the sum $z=y+\lambda$, which is split anew after each
# step: where $z\le y_b$, all of it is state.
#
# - The warm start holds a few vertices at the bound that the smaller $\gamma$ releases. Holding
#   them takes a large negative $\lambda$, which the split turns into a deep, narrow dip of $y$. The
#   Laplacian of that dip is the large residual. It goes as soon as the active set is right.
# - From zero, the first step ignores the bound, and the split cuts the top off a smooth state. That
#   leaves a small residual, but a multiplier that is hundreds of times too small.
#
# ## Continuation in the mesh
#
# Add up the steps in the table of γ: the whole path took more than the start from zero. It only
# pays when its early stages are cheap. There is also little sense in a penalty error far below the
# discretisation error. Both remarks suggest refining the mesh while lowering $\gamma$, and
# `continuation` does so with $\gamma=h^2$. Each mesh has a quarter of the cells of the next, so all
# the coarser ones together cost about a third of the last.

# %%
sizes = [8, 16, 32, 64, 128]
levels = []
fine = continuation(problem_on, [UnitSquareMesh(n, n) for n in sizes], callback=levels.append)

print("   n    gamma  violation  Newton steps")
for n, s in zip(sizes, levels, strict=True):
    print(f"{n:4d} {n**-2:8.1e} {s.state_violation:10.1e} {len(s.history):13d}")
plot_solution(fine)
plt.show()

# %% [markdown]
# ## Boundary control
#
# Often we can reach only the rim of the plate. The control is then the heat flux through it:
#
# $$-\Delta y+\sigma y=0\text{ in }\Omega,\qquad \partial_ny=u\text{ on }\partial\Omega,
#   \qquad\text{or}\qquad(\nabla y,\nabla v)+\sigma(y,v)=\int_{\partial\Omega}uv\,ds.$$
#
# The loss $\sigma>0$ gives each flux one state. The argument of lab 1 goes through with boundary
# integrals for the control. The adjoint solves $-\Delta p+\sigma p=y_d-y$ with $\partial_np=0$, and
# $u=F(\bar p)$ as in lab 2, with $\bar p$ the mean on each boundary edge. In the code, we name the
# measure `ds`.

# %%
V = FunctionSpace(mesh, "CG", 1)
x = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6)
sigma = 1e-2
rim = SemismoothNewton(ControlProblem(V, target=target, alpha=1e-4, beta=1.8e-3, sigma=sigma,
                                      control_bounds=(-2, 3), control_on=ds)).solve()
print(rim)
plot_solution(rim)
plt.show()

# %% [markdown]
# The control lives on a mesh of the boundary alone, so its integral is written with `dx`. Taking
# $v=1$ above gives a check: the heat that enters equals the heat that is lost. Both are tiny here,
# since the target is antisymmetric and cooling all but cancels heating.

# %%
inflow, loss = assemble(rim.control * dx), assemble(sigma * rim.state * dx)
print(f"net inflow {inflow:.6e}, loss {loss:.6e}")

_, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="compressed")
for panel, title, field in zip(axes, ("target", "state"), (target, rim.state), strict=True):
    plot_field(field, axes=panel, limit=0.8)
    panel.set_title(title)
plt.show()

# %% [markdown]
# The target peaks inside the plate, and the state cannot. By the maximum principle its hottest and
# coldest points lie on the rim, however cheap the control.
#
# ## Exercises
#
# 1. Along the path in $\gamma$, compute $\int\lambda$, $\|\lambda\|_{L^2}$ and $\max\lambda$, with
#    the lumped measure of lab 1. Which of them settles first, and why?
# 2. Let $J(\gamma)$ be the optimal objective. Show that $J'(\gamma)=-\tfrac12\|\lambda\|^2$, and
#    check this by a difference quotient at $\gamma=10^{-3}$.
# 3. Control only the side $x_1=1$, with `ds(2)`, and then only the side $x_1=0$, with `ds(1)`.
#    Order the optimal objectives of these two, of the whole boundary and of $u=0$ before you
#    compute them.
# 4. Add the bounds $-0.2\le y\le0.2$ to the boundary control problem. Where are they active?
