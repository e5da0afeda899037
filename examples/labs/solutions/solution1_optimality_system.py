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
# # Solutions to lab 1

# %%
import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    LinearSolver,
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
    pi,
    sin,
)

from fd_bddc import ControlProblem, SemismoothNewton

# %% [markdown]
# ## 1. Orders of convergence
#
# Piecewise linears approximate a smooth function to $O(h^2)$ in $L^2$, and piecewise constants to
# $O(h)$. The state and the control attain these orders. The control's larger error does not spoil
# the state: it nearly averages to zero on each cell, and the Poisson solve smooths it away.

# %%
errors = []
for n in 8, 16, 32:
    mesh = UnitSquareMesh(n, n)
    V = FunctionSpace(mesh, "CG", 1)
    x = SpatialCoordinate(mesh)
    mode, eigenvalue = sin(pi * x[0]) * sin(pi * x[1]), 2 * pi**2
    problem = ControlProblem(V, target=mode, alpha=1e-3, bcs=DirichletBC(V, 0, "on_boundary"))
    solution = SemismoothNewton(problem).solve()
    exact = mode / (1 + 1e-3 * eigenvalue**2)
    errors.append([assemble(error**2 * dx(degree=4)) ** 0.5
                   for error in (solution.state - exact, solution.control - eigenvalue * exact)])

state_order, control_order = np.log2(np.divide(errors[-2], errors[-1]))
print(f"order of the state {state_order:.2f}, of the control {control_order:.2f}")

# %% [markdown]
# ## 2. An adjoint with the wrong quadrature
#
# It fails: for small $\varepsilon$ the order falls to one. The altered gradient is near the true
# one, but it is not the derivative of the objective that we compute. An optimiser that is given
# the two stalls once the gradient is as small as their difference. So discretise the objective
# first, and derive the adjoint from that.

# %%
U = FunctionSpace(mesh, "DG", 0)
v, bc = TestFunction(V), DirichletBC(V, 0, "on_boundary")
lumped, alpha = dx(scheme="KMV", degree=1), Constant(1e-4)
from_centre = max_value(abs(x[0] - 0.5), abs(x[1] - 0.5))
target = Function(V).interpolate(conditional(from_centre < 0.26, 1, 0))
# Exercise 3 takes many solves, so factorise once.
laplacian = LinearSolver(assemble(inner(grad(TrialFunction(V)), grad(v)) * dx, bcs=bc))


def poisson(load):
    result = Function(V)
    laplacian.solve(result, assemble(load, bcs=bc))
    return result


def objective(u):
    return assemble((poisson(u * v * dx) - target) ** 2 / 2 * lumped + alpha / 2 * u**2 * dx)


def gradient(u, measure=lumped):
    adjoint = poisson((target - poisson(u * v * dx)) * v * measure)
    return Function(U).interpolate(alpha * u - adjoint)


guess = Function(U).interpolate(conditional(from_centre < 0.25, 25, 0))
direction = Function(U)
direction.dat.data[:] = np.random.default_rng(1).uniform(0, 10, U.dim())
epsilons = np.array([1e-4, 1e-5])
changes = np.array([objective(guess + Constant(e) * direction) for e in epsilons])
changes -= objective(guess)

taylor_orders = {}
for name, measure in ("lumped", lumped), ("dx", dx):
    remainders = abs(changes - epsilons * assemble(gradient(guess, measure) * direction * dx))
    taylor_orders[name] = np.log10(remainders[0] / remainders[1])
    print(f"order with {name}: {taylor_orders[name]:.2f}")

# %% [markdown]
# ## 3. Steepest descent
#
# The Hessian is $\alpha+(-\Delta)^{-2}$. Its eigenvalues are $\alpha+\lambda^{-2}$, and $\lambda$
# runs from $2\pi^2$ to infinity. A step multiplies each mode of the gradient by at most
# $1-\alpha/L$, so a hundredfold reduction takes at most $\ln 100\,/\,{-\ln(1-\alpha/L)}$ steps. For
# small $\alpha$ this bound grows like $1/\alpha$. The counts stay below it, since the first
# gradient is mostly smooth, but they grow too. Newton's method does not mind a small $\alpha$ here.

# %%
descent_steps, descent_bounds = [], []
for value in 1e-2, 1e-3, 1e-4:
    alpha.assign(value)
    largest = value + eigenvalue**-2
    u, steps = Function(U), 0
    goal = norm(gradient(u)) / 100
    while norm(g := gradient(u)) > goal:
        u -= g / largest
        steps += 1
    descent_steps.append(steps)
    descent_bounds.append(np.ceil(np.log(100) / -np.log(1 - value / largest)))
    print(f"alpha = {value:.0e}: {steps} steps, of at most {descent_bounds[-1]:.0f}")
