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
# # Lab 6: your own equation
#
# So far the state equation has been linear. Now we take a plate that conducts better when it is
# hot, and that radiates into a hole:
#
# $$-\nabla\cdot\big((1+y^2)\nabla y\big)=u\text{ in }\Omega,\qquad y=0\text{ on the rim},$$
#
# $$(1+y^2)\,\partial_ny=-y^4\text{ on the hole}.$$
#
# We want a region of it at the temperature $y_d=2$, with heaters of limited power:
#
# $$\min\;J(y)+\tfrac\alpha2\|u\|^2,\qquad J(y)=\tfrac12\int_{\text{region}}(y-y_d)^2\,dx,\qquad
#   0\le u\le u_b.$$
#
# The lab takes four steps, which will also serve for an equation of yours: solve the state
# equation, check the gradient, optimise, and check the optimum.

# %%
import matplotlib.pyplot as plt
import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    TestFunction,
    TrialFunction,
    adjoint,
    assemble,
    derivative,
    ds,
    dx,
    grad,
    inner,
    max_value,
    min_value,
    norm,
    solve,
)

from examples.meshes import HOLE, INCLUSION, OUTER, plate
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_convergence, plot_field, plot_solution

# %% [markdown]
# ## 1. The state equation
#
# Multiply by a test function $v$, integrate by parts, and move everything to one side. That gives
# the **residual** $F(y,u;v)$, which vanishes for all $v$ if $y$ is the state of $u$. The state and
# the control are `Function`s in it. Before you optimise, solve it for some control and look at the
# result: an optimiser will find the best control of a wrong equation just as happily.

# %%
mesh = plate(24)  # or Mesh("your.msh")
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
y, u, v = Function(V), Function(U), TestFunction(V)

F = (1 + y**2) * inner(grad(y), grad(v)) * dx + y**4 * v * ds(HOLE) - u * v * dx
J = (y - 2) ** 2 / 2 * dx(INCLUSION)
bc = DirichletBC(V, 0, OUTER)
ALPHA, BOUND = 1e-6, 60


def objective(control):
    """j(u). It leaves the control in u, and its state in y."""
    u.assign(control)
    solve(F == 0, y, bc, solver_parameters={"snes_rtol": 1e-13, "snes_atol": 1e-12})
    return assemble(J + ALPHA / 2 * u**2 * dx)


def outline_region(axes):
    axes.add_patch(plt.Circle((-0.4, 0), 0.3, fill=False, linestyle="--"))


guess = Function(U).assign(15)
print(f"objective of even heating: {objective(guess):.6f}")
outline_region(plot_field(y).axes)
plt.title("the state under even heating")
plt.show()

# %% [markdown]
# ## 2. The gradient
#
# Move the control in a direction $w$. The state moves by some $y_w$, and $F$ stays zero, so
#
# $$F_y(y_w;v)=(w,v)\quad\text{for all }v,\qquad j'(u)\,w=J'(y)\,y_w+\alpha\,(u,w).$$
#
# Here $F_y$ is the derivative of $F$ with respect to the state. As in lab 1, one adjoint $p$ serves
# for all directions. It solves the *transposed* linearised equation
#
# $$F_y(v;p)=-J'(y)\,v\quad\text{for all }v.$$
#
# Put $v=p$ in the first equation and $v=y_w$ in this one. That gives $J'(y)\,y_w=-(w,p)$, and so
# again $\nabla j(u)=\alpha u-\bar p$. The adjoint equation is linear, but its coefficients hold the
# state. UFL derives it: `derivative` linearises, and `adjoint` transposes.
#
# By hand it is tempting to freeze the conductivity $1+y^2$, and so to lose its derivative. We
# compute that gradient too, to see whether a check would catch the mistake.

# %%
w = TrialFunction(V)
LINEARISATIONS = {
    "derived by UFL": derivative(F, y),
    "frozen conductivity": (1 + y**2) * inner(grad(w), grad(v)) * dx + 4 * y**3 * w * v * ds(HOLE)}


def gradient(control, linearisation="derived by UFL"):
    objective(control)
    p = Function(V)
    solve(adjoint(LINEARISATIONS[linearisation]) == -derivative(J, y), p, bc)
    return Function(U).interpolate(ALPHA * u - p)


# %% [markdown]
# The **Taylor test** needs nothing but values of $j$. With the right gradient the remainder
#
# $$|j(u+\varepsilon w)-j(u)-\varepsilon\,(\nabla j(u),w)|$$
#
# is $O(\varepsilon^2)$, and with any other it is $O(\varepsilon)$. Two things matter for a
# nonlinear equation. Solve it far more accurately than the smallest remainder. And do not test at
# $u=0$, where $y=0$ and all the nonlinear terms vanish with their derivatives.

# %%
direction = Function(U)
direction.dat.data[:] = np.random.default_rng(1).uniform(0, 10, U.dim())
epsilons = 10.0 ** -np.arange(4)
changes = np.array([objective(guess + Constant(e) * direction) for e in epsilons])
changes -= objective(guess)

orders = {}
_, axes = plt.subplots(layout="constrained")
for name, style in zip(LINEARISATIONS, ("o-", "s--"), strict=True):
    remainders = abs(changes - epsilons * assemble(gradient(guess, name) * direction * dx))
    orders[name] = np.log10(remainders[-2] / remainders[-1])
    axes.loglog(epsilons, remainders, style, label=f"{name}: order {orders[name]:.2f}")
    print(f"{name}: order {orders[name]:.2f}")
axes.set(xlabel=r"$\varepsilon$", ylabel="Taylor remainder")
axes.legend()
plt.show()

# %% [markdown]
# ## 3. The optimum
#
# We could hand $j$ and $\nabla j$ to a general optimiser, which would solve the nonlinear equation
# anew for each control that it tries. `VariationalControlProblem` takes $F$ and $J$ themselves. It
# derives the same adjoint, and the second derivatives too, and Newton's method then moves state,
# adjoint and control together. The state equation need hold only at the end.
#
# Leave the control's cost out of $J$: it is given by `alpha` and `beta`. The values in `y`
# and `u` are the first guess, and a solve does not change them.

# %%
y.assign(0)
u.assign(0)
problem = VariationalControlProblem(F, J, state=y, control=u, bcs=bc, alpha=ALPHA,
                                    control_bounds=(0, BOUND))
solution = SemismoothNewton(problem).solve()
print(solution)
for artist in plot_solution(solution):
    outline_region(artist.axes)
plt.show()
plot_convergence(solution)
plt.show()

# %% [markdown]
# An even temperature needs no source inside the region, so the heaters gather along its edge. They
# work hardest on the left, where the cold rim is nearest. The first steps are slow, because they
# linearise about a cold plate. The last ones converge superlinearly, as in lab 2.
#
# ## 4. A check of the optimum
#
# With bounds, the gradient need not vanish at a minimum. It vanishes where the control is free, and
# elsewhere it pushes the control against its bound. Both are said by
#
# $$u=\operatorname{clip}\big(u-\nabla j(u)/\alpha,\;0,\;u_b\big).$$
#
# We test this with our own gradient, which we have checked and which owes nothing to `fd_bddc`.


# %%
def distance_from_stationary(control):
    step = control - gradient(control) / ALPHA
    return norm(control - max_value(0, min_value(BOUND, step))) / norm(control)


our_objective = objective(solution.control)
distances = {"guess": distance_from_stationary(guess),
             "solution": distance_from_stationary(solution.control)}
print(f"our objective of its control: {our_objective:.12g}")
for name, distance in distances.items():
    print(f"the {name} misses the condition by {distance:.0e}")

# %% [markdown]
# The condition is necessary, but no longer sufficient. With a nonlinear equation $j$ need not be
# convex, and what Newton finds is a **local** minimum. If you doubt that it is the best one, start
# from other guesses.
#
# ## Exercises
#
# 1. Derive $F_y$ by hand, and compare its matrix with that of `derivative(F, y)`. Which term did
#    the frozen conductivity lose? Is the matrix symmetric?
# 2. Run the Taylor test of the frozen conductivity at $u=0$. What does it say?
# 3. Does the nonlinearity matter? Find the optimal control of the linear equation, with
#    conductivity 1 and no radiation, and apply it to the real plate.
# 4. A sensor reads $y^2$ and not $y$, so that $J=\tfrac12\int_{\text{region}}(y^2-1)^2\,dx$. Allow
#    $-10\le u\le60$, leave out the radiation, and start from $u=10$, from $u=-10$ and from $u=0$,
#    each with its state. Explain the three results.
