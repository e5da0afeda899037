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
# # Solutions to lab 9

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
    conditional,
    cos,
    dx,
    errornorm,
    exp,
    grad,
    inner,
    norm,
    pi,
    sin,
    solve,
)

from examples.meshes import OUTER, plate
from fd_bddc import Dt, SemismoothNewton, TransientControlProblem
from fd_bddc.pyplot import plot_field, plot_real_controls

mesh = plate(12)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
y, u, v, t = Function(V), Function(U), TestFunction(V), Constant(0)
bc = DirichletBC(V, 0, OUTER)
KAPPA, ALPHA, BOUNDS, START = 0.05, 1e-2, (0, 5), 1 / 3
times, tau = np.linspace(0, 1, 21, retstep=True)


def spot(moment):
    offset = SpatialCoordinate(mesh) - 0.5 * as_vector([-sin(pi * moment), cos(pi * moment)])
    return exp(-inner(offset, offset) / 0.3**2)


def heat(rate, state, source):
    return ((rate - source) * v + KAPPA * inner(grad(state), grad(v))) * dx(degree=4)


target = conditional(t > START, spot(t), 0)
J = (y - target) ** 2 / 2 * dx(degree=4)


def optimum(**changes):
    """The solution of the lab's problem, with some of its keywords changed."""
    keywords = dict(F=heat(Dt(y), y, u), J=J, state=y, control=u, time=t, times=times, bcs=bc,
                    alpha=ALPHA, control_bounds=BOUNDS)
    return SemismoothNewton(TransientControlProblem(**keywords | changes)).solve()


# %% [markdown]
# ## 1. The adjoint of a final cost
#
# The final cost $\tfrac w2\|y_N-y_d\|^2$ adds $w(y_d-y_N)$ to the equation of $y_N$. All other
# terms there have the factor $\tau$, so the new one stands just where $p_{N+1}$ stood:
# $p_{N+1}=w\,(y_d(t_N)-y_N)$. The adjoint starts from the last misfit.

# %%
WEIGHT = 0.5
ended = optimum(final=WEIGHT * J)
t.assign(times[-1])
misfit, p = target - ended.state[-1], Function(V)
solve(heat((p - WEIGHT * misfit) / tau, p, misfit) == 0, p, bc)
adjoint_error = errornorm(p, ended.adjoint[-1]) / norm(p)
print(f"relative difference of the last adjoint: {adjoint_error:.0e}")

# %% [markdown]
# ## 2. One control for all times
#
# A static control stands in every step, so the derivative by it collects every adjoint. Its cost
# $\tfrac\alpha2\|u\|^2$ is paid once. So $u$ is the mean on each cell of
# $\tfrac1\alpha\sum_n\tau p_n$, cut off at the bounds. Our interval has the length 1, so the cost
# is the same as for a changing control that stays constant, and we may compare the objectives.

# %%
changing, fixed = optimum(), optimum(static=[u])
law = Function(U).interpolate(tau * sum(fixed.adjoint) / ALPHA)
law.dat.data[:] = law.dat.data_ro.clip(*BOUNDS)
law_error = errornorm(law, fixed.control) / norm(law)
print(f"objective: {changing.objective:.5f} if it changes, {fixed.objective:.5f} if it is static")
print(f"relative difference from the law: {law_error:.0e}")

plot_field(fixed.control)
plt.title("the static control")
plt.show()

# %% [markdown]
# It must warm the spot's path all the time, also where the spot is not.
#
# ## 3. Three heaters and a budget
#
# A constraint is summed over the steps as $J$ is, so a bound on the sum of the powers limits the
# energy $\sum_n\tau\sum_iu_{i,n}$, and not the power at each time. Its multiplier is the rate at
# which the objective falls as the budget grows, which we check by a central difference.

# %%
powers = [Function(FunctionSpace(mesh, "R", 0)) for _ in range(3)]
source = sum(power * spot(Constant(moment))
             for power, moment in zip(powers, (0.4, 0.65, 0.9), strict=True))
heaters = dict(F=heat(Dt(y), y, source), control=powers, alpha=1e-3)


def energy(solution):
    return tau * sum(np.asarray(power).sum() for power in solution.control)


free = optimum(**heaters)
peaks = [times[1:][np.asarray(power).argmax()] for power in free.control]
budget = energy(free) / 2
less, limited, more = (optimum(**heaters, constraints=[(sum(powers), None, budget + change)])
                       for change in (-0.01, 0, 0.01))
price, quotient = limited.constraint_multipliers[0], (less.objective - more.objective) / 0.02
print("the heaters peak at t =", *np.round(peaks, 2))
print(f"energy {energy(limited):.3f} of {budget:.3f}")
print(f"multiplier {price:.5f}, difference quotient {quotient:.5f}")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained", sharey=True)
plot_real_controls(free, axes=left, legend=False)
plot_real_controls(limited, axes=right)
left.set_title("without a budget")
right.set_title("with half the energy")
plt.show()

# %% [markdown]
# The heaters take turns, and each peaks before the spot reaches it.
#
# ## 4. The order in time
#
# We keep the mesh, and halve the step twice. If the error is about $C\tau^k$, the differences of
# successive objectives fall by $2^k$, so we need no exact solution. The lab's own target jumps at
# $t=\tfrac13$, which would spoil the order of either rule.

# %%
smooth = dict(J=(y - t * spot(t)) ** 2 / 2 * dx(degree=4), control_bounds=(None, None))
orders = {}
for theta in 1, 0.5:
    objectives = [optimum(**smooth, theta=theta, times=np.linspace(0, 1, steps + 1)).objective
                  for steps in (32, 64, 128)]
    first, second = np.diff(objectives)
    orders[theta] = np.log2(first / second)
    print(f"θ = {theta}: order {orders[theta]:.2f}")

# %% [markdown]
# Backward Euler is of first order, and the midpoint rule of second, for the same number of
# unknowns. But the midpoint rule hardly damps the fastest modes, so rough data can make it ring.
