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
# # Lab 2: bounds and sparsity
#
# Heaters have limited power, and we would rather not install them everywhere. So we bound the
# control, and add its $L^1$ norm to the price:
#
# $$\min\; \tfrac12\|y-y_d\|^2+\tfrac\alpha2\|u\|^2+\beta\|u\|_{L^1}\quad\text{where}\quad
#   -\Delta y=u,\quad y|_{\partial\Omega}=0,\quad u_a\le u\le u_b.$$
#
# The problem is still strictly convex, but it is no longer smooth. This lab shows how Newton's
# method solves it nevertheless, and how it can fail.

# %%
import matplotlib.pyplot as plt
import numpy as np
from firedrake import (
    Constant,
    ConvergenceError,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    assemble,
    dx,
    exp,
    norm,
    pi,
    sin,
)

from fd_bddc import ControlProblem, SemismoothNewton
from fd_bddc.progress import progress
from fd_bddc.pyplot import plot_active_sets, plot_convergence, plot_solution

mesh = UnitSquareMesh(64, 64)
V = FunctionSpace(mesh, "CG", 1)
U = FunctionSpace(mesh, "DG", 0)
x = SpatialCoordinate(mesh)
alpha, beta = Constant(1e-4), Constant(1.8e-3)
problem = ControlProblem(
    V, target=sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6,
    alpha=alpha, beta=beta, control_bounds=(-30, 30), bcs=DirichletBC(V, 0, "on_boundary"))
# By default the first linear solves are rough. We want to watch Newton with exact ones.
solver = SemismoothNewton(problem, {"ksp_rtol": 1e-10})
solution = solver.solve()
print(solution)
plot_solution(solution)
plt.show()

# %% [markdown]
# ## The control as a function of the adjoint
#
# The state and adjoint equations are those of lab 1, and $-\bar p$ is still the gradient of the
# misfit. At the optimum, the control on each cell therefore minimises
# $\tfrac\alpha2u^2+\beta|u|-\bar p\,u$ over $[u_a,u_b]$. This is a problem in one variable. A unit
# of heat gains $|\bar p|$ and costs at least $\beta$, so $u=0$ unless $|\bar p|>\beta$. Beyond
# that, $u$ grows linearly until it meets a bound:
#
# $$u=F(\bar p)=\operatorname{clip}\Big(\frac{\operatorname{sign}(\bar p)\,
#   \max(|\bar p|-\beta,\,0)}{\alpha},\;u_a,\;u_b\Big).$$
#
# $F$ has five linear pieces, which sort the cells into the five sets in the picture above. On the
# three flat pieces the control is pinned, and these are the **active sets**. On the other two it is
# free, or *inactive*. The **multiplier** $\mu=\bar p-\alpha u$ is the force that the bounds and the
# $L^1$ term exert; in lab 1 it was zero.


# %%
def law(mean):
    shrunk = np.sign(mean) * np.maximum(abs(mean) - float(beta), 0)
    return np.clip(shrunk / float(alpha), -30, 30)


def cell_means(adjoint):
    return Function(U).interpolate(adjoint).dat.data_ro


means, controls = cell_means(solution.adjoint), solution.control.dat.data_ro
law_error = abs(controls - law(means)).max()
print(f"largest difference between u and F(p): {law_error:.0e}")

_, axes = plt.subplots(layout="constrained")
axes.plot(means, controls, ".", markersize=8, label="the cells")
line = np.linspace(-7e-3, 7e-3, 500)
axes.plot(line, law(line), "k", linewidth=1, label="$F$")
axes.set(xlabel=r"$\bar p$", ylabel="$u$")
axes.legend()
plt.show()

# %% [markdown]
# ## Newton, one step at a time
#
# $F$ has kinks, but every point lies on some linear piece. **Semismooth Newton** takes that piece
# as the linearisation. In other words, it repeats two moves:
#
# 1. Sort the cells into the five sets by the present $\bar p$.
# 2. Solve the linear optimality system in which $u$ is pinned on the active sets, and is
#    $(\bar p\mp\beta)/\alpha$ on the others.
#
# If the new $\bar p$ gives the same sets, the linearisation was exact and we are done.
# `solver.steps()` yields the iterates: call `next` on it for one step, or loop over it. We lower
# $\alpha$ to make Newton work a little harder.

# %%
alpha.assign(1e-5)
steps = solver.steps()
first = next(steps)
print(first.history[-1])
iterates = [first, *steps]

rows = -(-len(iterates) // 3)
_, axes = plt.subplots(rows, 3, figsize=(12, 3.1 * rows), layout="compressed")
for number, (panel, iterate) in enumerate(zip(axes.flat, iterates, strict=False), 1):
    plot_active_sets(iterate, axes=panel)
    panel.set_title(f"after step {number}")
for panel in axes.flat[len(iterates):]:
    panel.remove()
plt.show()

# %% [markdown]
# At the start $p=0$, so every cell is pinned at $u=0$. The first step finds the adjoint of the
# unheated plate, which calls for full power on about half of it. Later steps take much back.
#
# ## Superlinear convergence
#
# The linearisation is wrong only on cells that cross a kink during the step. Near the solution
# these fill a thin band, and the error on them is small too. The product of two small things makes
# the convergence **superlinear**: the ratio of successive errors tends to zero. On a mesh it ends
# abruptly, once no cell changes its set.


# %%
def set_numbers(iterate):
    names = ("lower", "negative", "zero", "positive", "upper")
    return sum(k * iterate.active_sets[name].dat.data_ro for k, name in enumerate(names))


last = iterates[-1]
errors = np.array([norm(iterate.adjoint - last.adjoint) for iterate in iterates[:-1]])
ratios = errors[1:] / errors[:-1]
print("step  cells in a wrong set  error of p     ratio")
for k, error in enumerate(errors):
    wrong = (set_numbers(iterates[k]) != set_numbers(last)).sum()
    print(f"{k + 1:4d} {wrong:21d} {error:11.1e}" + (f" {ratios[k - 1]:9.1e}" if k else ""))

# %% [markdown]
# ## What β does
#
# As $\beta$ grows, the control retreats to the places where it is of most use. When is it of no
# use anywhere? Let $p_0$ be the adjoint of the control $u=0$. That control is optimal exactly if
# $F(\bar p_0)=0$, that is, if
#
# $$\beta\ \ge\ \beta_{\max}=\max|\bar p_0|.$$
#
# We have met $p_0$ already: it is the adjoint after Newton's first step.

# %%
beta_max = abs(cell_means(first.adjoint)).max()
print(f"beta_max = {beta_max:.5f}")

alpha.assign(1e-4)
fractions = [0.01, 0.1, 0.3, 0.6, 0.95, 1.01]
supports = []
_, axes = plt.subplots(2, 3, figsize=(12, 6.2), layout="compressed")
for panel, fraction in zip(axes.flat, progress(fractions, "beta"), strict=True):
    beta.assign(fraction * beta_max)
    sparse = solver.solve()
    supports.append(assemble((1 - sparse.active_sets["zero"]) * dx))
    plot_active_sets(sparse, axes=panel)
    panel.set_title(rf"$\beta$ = {fraction} $\beta_\max$: $u \ne 0$ on {supports[-1]:.0%}")
plt.show()

# %% [markdown]
# ## Plain Newton can cycle
#
# Newton's method converges only from nearby. As $\alpha$ falls, the sloping pieces of $F$ get
# narrow and steep, and a step can throw a cell from one bound straight to the other. There are
# finitely many ways to sort the cells, so an iteration that never ends must come round to the same
# sets again. `snes_linesearch_type: basic` takes every step in full, and shows this. With
# `snes_ksp_ew: False` every linear system is solved accurately, so that is not to blame.

# %%
alpha.assign(1e-7)
beta.assign(1.8e-3)
plain = SemismoothNewton(
    problem, {"snes_linesearch_type": "basic", "snes_max_it": 20, "snes_ksp_ew": False})
cycle = []
try:
    for iterate in plain.steps():
        cycle.append(iterate)
except ConvergenceError as error:
    print(error)

changed = [(set_numbers(earlier) != set_numbers(cycle[-1])).sum() for earlier in cycle[::-1]]
period = changed.index(0, 1)
for k in range(1, period + 1):
    print(f"{changed[k]:4d} cells are in another set after step {len(cycle) - k} "
          f"than after step {len(cycle)}.")
print(f"So the sets repeat every {period} steps.")

_, axes = plt.subplots(1, period + 1, figsize=(2.6 * (period + 1), 3.1), layout="compressed",
                       sharey=True)
for panel, iterate in zip(axes, cycle[-1 - period:], strict=True):
    plot_active_sets(iterate, axes=panel, legend=False)
    free = (set_numbers(iterate) % 2).sum()
    panel.set_title(f"after step {len(iterate.history)}\nfree cells: {free:.0f}")
plt.show()

# %% [markdown]
# The iterates swing between full heating (red) and full cooling (blue), so to the eye they repeat
# every two steps. But a few cells near the rim, among them the free ones, come round only every
# second swing. That is enough to give the residual the longer period too, as the next picture
# shows.
#
# The cure is to take only part of a step, and for that we need a measure of progress. Put
# $y=y_d+\Delta p$ and $u=F(\bar p)$ into the state equation. What remains says that the gradient of
#
# $$\Theta(p)=\tfrac12\|y_d+\Delta p\|^2+\int_\Omega G(\bar p)\,dx,\qquad G'=F,$$
#
# is zero. $F$ never decreases, so this *dual function* is convex. By default the solver stops at
# the lowest point of $\Theta$ along each step. $\Theta$ then falls with every step, which rules out
# a cycle, although the residual may rise for a while. Near the solution the steps become full ones.

# %%
damped = solver.solve()
print("step lengths:", " ".join(f"{step.step_length:.2f}" for step in damped.history))
plot_convergence({"plain Newton": plain.last_iterate, "with the line search": damped})
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Count Newton's steps for $\alpha=10^{-4}$ and $\beta=1.8\cdot10^{-3}$ on meshes of 16, 32, 64
#    and 128 cells a side. The number of ways to sort the cells explodes. Does the count?
# 2. What does $F$ become as $\alpha\to0$? Predict how the area on which the control is free
#    depends on $\alpha$, and measure it for $\alpha=10^{-4}$, $10^{-5}$ and $10^{-6}$.
# 3. Rescue plain Newton at $\alpha=10^{-7}$ without a line search. `solve` accepts an earlier
#    solution as its initial guess.
# 4. Derive the values that $\mu$ can take on each of the five sets, and check `multiplier`.
