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
# # Lab 9: control in time
#
# A plate starts cold. From $t=\tfrac13$ on we want a warm spot $y_d$ that travels across it, and we
# may heat anywhere and at any time, but not cool:
#
# $$\min\;\int_0^1\tfrac12\|y-y_d\|^2+\tfrac\alpha2\|u\|^2\,dt,\qquad
# \partial_ty-\kappa\Delta y=u,\qquad y(0)=0,\qquad 0\le u\le5.$$
#
# The rim is held at $y=0$, and the hole is insulated. Heat that we add now stays for a while, so
# the best control at one time depends on what is wanted at all later times.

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
    as_vector,
    assemble,
    conditional,
    cos,
    dx,
    errornorm,
    exp,
    grad,
    inner,
    pi,
    sin,
    solve,
)

from examples.meshes import OUTER, plate
from fd_bddc import Dt, SemismoothNewton, TransientControlProblem, VariationalControlProblem
from fd_bddc.pyplot import plot_field, plot_snapshots

# %% [markdown]
# ## 1. Stating the problem
#
# We write the equation as in lab 6, with `Dt(y)` for $\partial_ty$. A `Constant` stands for the
# time, and `times` lists the ends of the steps. The values that `y` has are the initial state. By
# default each step is one of backward Euler. With the step $\tau$, the problem that is solved is
#
# $$\min\;\sum_{n=1}^N\tau\Big(\tfrac12\|y_n-y_d(t_n)\|^2+\tfrac\alpha2\|u_n\|^2\Big),\qquad
# \frac{y_n-y_{n-1}}\tau-\kappa\Delta y_n=u_n.$$

# %%
mesh = plate(12)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
y, u, v, t = Function(V), Function(U), TestFunction(V), Constant(0)
bc = DirichletBC(V, 0, OUTER)
KAPPA, ALPHA, BOUNDS, START = 0.05, 1e-2, (0, 5), 1 / 3
times, tau = np.linspace(0, 1, 21, retstep=True)

offset = SpatialCoordinate(mesh) - 0.5 * as_vector([-sin(pi * t), cos(pi * t)])
target = conditional(t > START, exp(-inner(offset, offset) / 0.3**2), 0)
J = (y - target) ** 2 / 2 * dx(degree=4)


def heat(rate, state, source):
    """The residual of the heat equation."""
    return ((rate - source) * v + KAPPA * inner(grad(state), grad(v))) * dx


keywords = dict(F=heat(Dt(y), y, u), J=J, state=y, control=u, time=t, times=times, bcs=bc,
                alpha=ALPHA, control_bounds=BOUNDS)
solution = SemismoothNewton(TransientControlProblem(**keywords)).solve()
print(solution)
plot_snapshots(solution, times=[0.15, 0.3, 0.5, 0.75, 1])
plt.show()

# %% [markdown]
# The solver treats all steps as one system, and its fields are sequences. `solution.state[n]` is
# $y_n$ for $n=0,\dots,N$. The control has only $N$ entries: `solution.control[n]` acts in the step
# that ends at `times[n + 1]`. In a notebook, `fd_bddc.pyplot.animate_solution(solution)` plays
# them all.
#
# ## 2. The adjoint runs backward
#
# Multiply step $n$ by $\tau p_n$, add all steps to the objective, and differentiate by $y_n$. That
# state appears in two steps, its own and the next, so
#
# $$\frac{p_n-p_{n+1}}\tau-\kappa\Delta p_n=y_d(t_n)-y_n,\qquad p_{N+1}=0.$$
#
# This is a heat equation that starts at the end. The state carries the past forward, and the
# adjoint carries the future misfit back. In each step the control then follows the law of lab 2:
# it is the mean of $p_n/\alpha$ on a cell, cut off at the bounds. We check all three by hand.

# %%
states = [Function(V)]
for control in solution.control:
    new = Function(V)
    solve(heat((new - states[-1]) / tau, new, control) == 0, new, bc)
    states.append(new)

adjoints, later = [], Function(V)
for moment, state in zip(times[:0:-1], states[:0:-1], strict=True):
    t.assign(moment)
    p = Function(V)
    solve(heat((p - later) / tau, p, 0) - (target - state) * v * dx(degree=4) == 0, p, bc)
    adjoints.insert(0, later := p)

controls = [Function(U).interpolate(p / ALPHA) for p in adjoints]
for control in controls:
    control.dat.data[:] = control.dat.data_ro.clip(*BOUNDS)

differences = {name: max(map(errornorm, ours, getattr(solution, name))) for name, ours in
               (("state", states), ("adjoint", adjoints), ("control", controls))}
for name, difference in differences.items():
    print(f"our {name} differs by at most {difference:.0e}")

# %% [markdown]
# The state needs the control, which needs the adjoint, which needs all *later* states. So no single
# pass through the steps can find the optimum.
#
# ## 3. What planning ahead is worth
#
# A thermostat does make a single pass: in each step it does what is best for that step alone. That
# is a steady control problem, in which the state before is given.

# %%
before, now = Function(V), Function(V)
one_step = SemismoothNewton(VariationalControlProblem(
    heat((now - before) / tau, now, u), (now - target) ** 2 / 2 * dx(degree=4), state=now,
    control=u, bcs=bc, alpha=ALPHA, control_bounds=BOUNDS))
greedy = []
for moment in times[1:]:
    t.assign(moment)
    greedy.append(one_step.solve())
    before.assign(greedy[-1].state)
greedy_objective = tau * sum(step.objective for step in greedy)
print(f"objective: {solution.objective:.5f} if planned, {greedy_objective:.5f} step by step")


def powers(controls):
    """The heat that is added in unit time, in each step."""
    return np.array([assemble(control * dx) for control in controls])


planned, unplanned = powers(solution.control), powers(step.control for step in greedy)
plt.plot(times[1:], planned, ".-", label="planned")
plt.plot(times[1:], unplanned, ".-", label="step by step")
plt.axvline(START, color="black", linestyle=":", label="the spot appears")
plt.gca().set(xlabel="$t$", ylabel=r"$\int u\,dx$")
plt.legend()
plt.show()

# %% [markdown]
# The plan heats before the spot appears, and accepts a misfit then to have a smaller one later. The
# thermostat starts late. It then heats harder to catch up, and heats where the spot is, not where
# it is going.
#
# ## 4. The end of time
#
# The planned power fades towards $t=1$. Nothing after that counts, so $p_{N+1}=0$, and late heat is
# hardly worth its price. If the last state matters, say so with `final`. That functional is added
# once, without the factor $\tau$, and the time in it is $t_N$.

# %%
weight = Constant(0)
solver = SemismoothNewton(TransientControlProblem(**keywords, final=weight * J))
last_misfits, last_powers = [], []
for value in 0, 0.1, 1:
    weight.assign(value)
    found = solver.solve(initial_guess=solution)
    t.assign(times[-1])
    last_misfits.append(assemble((found.state[-1] - target) ** 2 / 2 * dx(degree=4)))
    last_powers.append(powers(found.control)[-1])
    print(f"weight {value:3}: last misfit {last_misfits[-1]:.4f}, last power {last_powers[-1]:.2f}")

# %% [markdown]
# ## 5. Where to put the heaters
#
# The cost $\beta\int\|u\|_1\,dt$ makes the control sparse, but its support may move with the spot.
# Real heaters are mounted once. With `sparsity="groups"` the cost is
#
# $$\beta\int_\Omega\Big(\sum_n\tau\,u_n(x)^2\Big)^{1/2}dx,$$
#
# so all times of one place are a group. A place that heats at all may heat at other times for
# little more, and the others are never used. We drop the bounds here, so a heater may also cool.

# %%
_, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="compressed")
shares = {}
for panel, sparsity in zip(axes, ("components", "groups"), strict=True):
    beta = Constant(0)
    problem = TransientControlProblem(**keywords | dict(control_bounds=(None, None)), beta=beta,
                                      sparsity=sparsity)
    beta.assign(0.4 * problem.largest_beta())
    sparse = SemismoothNewton(problem).solve()
    shares[sparsity] = np.mean([control.dat.data_ro != 0 for control in sparse.control], axis=0)
    plot_field(Function(U, val=shares[sparsity]), axes=panel, cmap="Reds", clim=(0, 1))
    panel.set_title(f"{sparsity}: share of the time in use")
plt.show()

# %% [markdown]
# On the left each place has its own hours. On the right a place acts always or never.
#
# ## Exercises
#
# 1. With `final=weight * J`, what takes the place of $p_{N+1}=0$? Check your answer against the
#    last entry of `solution.adjoint`.
# 2. Let the control be one field for all times, with `static=[u]`. How much worse is the objective?
#    Derive its law from the adjoints $p_n$, and check it.
# 3. Replace $u$ by three round heaters along the spot's path, each with one `Real` power in each
#    step. In which order do they work? Allow them half of the energy that they would like, with
#    `constraints`, and check that its multiplier is the price of energy.
# 4. `theta=0.5` gives the midpoint rule. Take a target that grows smoothly, as $t$ times the spot,
#    and no bounds. Find the order in $\tau$ of the objective for $\theta=1$ and $\theta=\tfrac12$.
