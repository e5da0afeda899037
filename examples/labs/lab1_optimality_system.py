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
# # Lab 1: the optimality system
#
# A square plate is held at temperature zero along its rim. You may heat and cool it anywhere, with
# a source $u$, and you want its temperature $y$ to be near a target $y_d$. Heating has a price:
#
# $$\min_{y,u}\; \tfrac12\|y-y_d\|^2+\tfrac\alpha2\|u\|^2 \quad\text{where}\quad
#   -\Delta y=u \text{ in }\Omega,\qquad y=0 \text{ on }\partial\Omega.$$
#
# Norms are those of $L^2(\Omega)$. We call $u$ the **control**, $y$ the **state** and the
# minimised quantity the **objective**. In this lab you derive the equations that a minimiser
# satisfies, test the derivation numerically, and see what the price $\alpha>0$ does.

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
    TrialFunction,
    UnitSquareMesh,
    assemble,
    conditional,
    dx,
    grad,
    inner,
    max_value,
    norm,
    solve,
)

from fd_bddc import ControlProblem, SemismoothNewton
from fd_bddc.progress import progress
from fd_bddc.pyplot import plot_field

# %% [markdown]
# ## The state
#
# The state is continuous and piecewise linear. The control is never differentiated, so piecewise
# constants will do. Our target is a warm square, with a jump that no state can follow.
#
# `fd_bddc` integrates the misfit $y-y_d$ by the vertex rule, which *lumps* the mass matrix into a
# diagonal one. We do the same, so that our numbers agree with its numbers to round-off.

# %%
mesh = UnitSquareMesh(32, 32)
V = FunctionSpace(mesh, "CG", 1)
U = FunctionSpace(mesh, "DG", 0)
bc = DirichletBC(V, 0, "on_boundary")
lumped = dx(scheme="KMV", degree=1)

x = SpatialCoordinate(mesh)
from_centre = max_value(abs(x[0] - 0.5), abs(x[1] - 0.5))
target = Function(V).interpolate(conditional(from_centre < 0.26, 1, 0))
alpha = Constant(1e-4)
v = TestFunction(V)


def poisson(load):
    result = Function(V)
    solve(inner(grad(TrialFunction(V)), grad(v)) * dx == load, result, bc)
    return result


def state(u):
    return poisson(u * v * dx)


def objective(u):
    return assemble((state(u) - target) ** 2 / 2 * lumped + alpha / 2 * u**2 * dx)


def show(fields):
    _, axes = plt.subplots(1, len(fields), figsize=(3.8 * len(fields), 3.3), layout="compressed")
    for panel, (title, field) in zip(axes, fields.items(), strict=True):
        plot_field(field, axes=panel)
        panel.set_title(title)
    plt.show()


# %% [markdown]
# A first guess is to heat where it should be warm.

# %%
guess = Function(U).interpolate(conditional(from_centre < 0.25, 25, 0))
print(f"objective of the guess: {objective(guess):.6f}")
show({"target $y_d$": target, "guessed control": guess, "its state": state(guess)})

# %% [markdown]
# ## The adjoint
#
# Each control has one state, so the objective is a function $j(u)$ of the control alone. How does
# it change if we move $u$ in a direction $w$? The state moves by the solution $y_w$ of
# $-\Delta y_w=w$, so
#
# $$j'(u)\,w=(y-y_d,\,y_w)+\alpha\,(u,w).$$
#
# Used as it stands, this takes one Poisson solve for each direction: 2048 on our mesh. One solve is
# enough if we first find the **adjoint** $p$, from
#
# $$-\Delta p=y_d-y \text{ in }\Omega,\qquad p=0 \text{ on }\partial\Omega.$$
#
# Test this equation with $y_w$, and the equation for $y_w$ with $p$. That gives
# $(y_d-y,\,y_w)=(\nabla p,\nabla y_w)=(w,p)$, and so $j'(u)\,w=(\alpha u-p,\,w)$ for every $w$.
# A piecewise constant $w$ sees only the mean $\bar p$ of $p$ on each cell. The gradient is
#
# $$\nabla j(u)=\alpha u-\bar p.$$
#
# So $p(x)$ says how much the misfit would fall for each unit of heat added at $x$.


# %%
def adjoint(u):
    return poisson((target - state(u)) * v * lumped)


def gradient(u):
    # Interpolation takes the value at a cell's centre, which is a linear function's mean.
    return Function(U).interpolate(alpha * u - adjoint(u))


show({"adjoint of the guess": adjoint(guess), "gradient at the guess": gradient(guess)})

# %% [markdown]
# ## A gradient check
#
# Signs and factors go astray in such derivations, so always test them. By Taylor's theorem
#
# $$|j(u+\varepsilon w)-j(u)|=O(\varepsilon),\qquad
#   |j(u+\varepsilon w)-j(u)-\varepsilon\,(\nabla j(u),w)|=O(\varepsilon^2),$$
#
# and with a wrong gradient the second remainder is only $O(\varepsilon)$ too.

# %%
direction = Function(U)
direction.dat.data[:] = np.random.default_rng(1).uniform(0, 10, U.dim())
slope = assemble(gradient(guess) * direction * dx)

epsilons = 10.0 ** -np.arange(1, 5)
changes = np.array([objective(guess + Constant(e) * direction) for e in epsilons])
changes -= objective(guess)
remainders = {"without the gradient": abs(changes), "with it": abs(changes - epsilons * slope)}

orders = {}
_, axes = plt.subplots(layout="constrained")
for (label, remainder), style in zip(remainders.items(), ("o-", "s--"), strict=True):
    orders[label] = np.log10(remainder[-2] / remainder[-1])
    print(f"order {label}: {orders[label]:.2f}")
    axes.loglog(epsilons, remainder, style, label=label)
axes.set(xlabel=r"$\varepsilon$", ylabel="Taylor remainder")
axes.legend()
plt.show()

# %% [markdown]
# ## The optimality system
#
# $j$ is a strictly convex quadratic, so its one minimiser is where the gradient vanishes. With the
# definitions of $y$ and $p$ that makes three coupled equations, the **optimality system** or
# KKT system:
#
# $$-\Delta y=u,\qquad -\Delta p=y_d-y,\qquad \alpha u=\bar p.$$
#
# `fd_bddc` solves the three at once, by Newton's method. Here they are linear, and a second step
# only removes the error that the iterative linear solver left in the first. Our own functions
# confirm the result.

# %%
problem = ControlProblem(V, target=target, alpha=alpha, bcs=bc)
solver = SemismoothNewton(problem)
solution = solver.solve()
print(solution)

our_objective = objective(solution.control)
gradient_ratio = norm(gradient(solution.control)) / norm(gradient(guess))
print(f"our objective of its control: {our_objective:.12g}")
print(f"its gradient, relative to that of the guess: {gradient_ratio:.0e}")
show({"optimal state": solution.state, "adjoint": solution.adjoint, "control": solution.control})

# %% [markdown]
# The control is the adjoint, scaled by $1/\alpha$. It does what our guess did not: it *cools*
# around the square, to steepen the flanks of the state.
#
# ## What α does
#
# Let $-\Delta\varphi=\lambda\varphi$. If $y_d=\varphi$, the optimality system is solved by
#
# $$y=\frac{\varphi}{1+\alpha\lambda^2},\qquad u=\lambda y,\qquad p=\alpha u.$$
#
# Any target is a sum of such modes. The state keeps those with $\lambda\ll\alpha^{-1/2}$ and drops
# the others: it is the target, blurred over a length of about $\alpha^{1/4}$. A lower price buys a
# sharper state with a larger control. Since `alpha` is a `Constant`, the same solver serves.

# %%
alphas = [1e-2, 1e-4, 1e-6, 1e-8]
sweep = []
for value in progress(alphas, "alpha"):
    alpha.assign(value)
    sweep.append(solver.solve())

misfits = [assemble((s.state - target) ** 2 * lumped) ** 0.5 for s in sweep]
efforts = [norm(s.control) for s in sweep]
print("  alpha  |y - y_d|     |u|")
for row in zip(alphas, misfits, efforts, strict=True):
    print("{:7.0e} {:10.3f} {:7.1f}".format(*row))

_, axes = plt.subplots(2, 4, figsize=(14, 6), layout="compressed")
for (top, bottom), value, s in zip(axes.T, alphas, sweep, strict=True):
    plot_field(s.state, axes=top, limit=1.2)
    plot_field(s.control, axes=bottom)
    top.set_title(f"state, α = {value:.0e}")
    bottom.set_title("control")
plt.show()

# %% [markdown]
# Read the colour bars of the controls. No real heater could deliver the last one, and all of them
# act on the whole plate. Lab 2 deals with both objections.
#
# ## Exercises
#
# 1. Take $y_d=\sin(\pi x_1)\sin(\pi x_2)$, for which $\lambda=2\pi^2$, and $\alpha=10^{-3}$.
#    Compare the computed state and control with the exact ones on meshes of 8, 16 and 32 cells a
#    side. Which orders of convergence do you expect in $L^2$, and which do you find?
# 2. Write `dx` in place of `lumped` in `adjoint`. That is still a consistent discretisation of the
#    adjoint equation. Does it pass the gradient check?
# 3. With a gradient at hand, why not descend along it? Show that the eigenvalues of the Hessian of
#    $j$ lie between $\alpha$ and $L=\alpha+(2\pi^2)^{-2}$. Count the steps
#    $u\leftarrow u-\nabla j(u)/L$ that reduce the gradient a hundredfold, for $\alpha=10^{-2}$,
#    $10^{-3}$ and $10^{-4}$.
