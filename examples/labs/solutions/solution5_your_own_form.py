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
# # Solutions to lab 5

# %%
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    UnitSquareMesh,
    derivative,
    dx,
    exp,
    grad,
    inner,
    norm,
    split,
)

from fd_bddc.diagnostics import Decomposition

BDDC = {"snes_type": "ksponly", "mat_type": "matfree", "ksp_type": "gmres", "ksp_rtol": 1e-10,
        "pc_type": "python", "pc_python_type": "fd_bddc.BDDC", "fd_bddc_subdomain_size": 8}


def solved(parameters, n=32, alpha=1e-4, keep_control=False, cubic=False):
    """The solver after its solve, and the norm of the state."""
    mesh = UnitSquareMesh(n, n)
    V = FunctionSpace(mesh, "CG", 1)
    z = Function(V * V * FunctionSpace(mesh, "DG", 0) if keep_control else V * V)
    y, p, *control = split(z)
    x = SpatialCoordinate(mesh)
    target = exp(-30 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    alpha = Constant(alpha)
    u = control[0] if keep_control else p / alpha
    lower_order = 100 * y**3 if cubic else inner(Constant((10, 0)), grad(y))
    lagrangian = ((y - target) ** 2 / 2 + alpha / 2 * u**2 + inner(grad(y), grad(p))
                  + (lower_order - u) * p) * dx(degree=2)
    bcs = [DirichletBC(z.function_space().sub(i), 0, "on_boundary") for i in (0, 1)]
    solver = NonlinearVariationalSolver(
        NonlinearVariationalProblem(derivative(lagrangian, z), z, bcs),
        solver_parameters=parameters)
    solver.solve()
    return solver, norm(z.sub(0))


def count(parameters, **data):
    return solved(parameters, **data)[0].snes.getLinearSolveIterations()


# %% [markdown]
# ## 1. The control as a field
#
# The interface stays as it is. A piecewise constant belongs to one cell, so no two subdomains share
# it, and the preconditioner eliminates it in that cell. The state changes a little, because the
# control is now $\bar p/\alpha$ and not $p/\alpha$.

# %%
interface_sizes, state_norms = [], []
for keep_control in False, True:
    solver, state_norm = solved(BDDC, keep_control=keep_control)
    interface_sizes.append(len(Decomposition(solver).interface))
    state_norms.append(state_norm)
    print(f"{2 + keep_control} fields: {interface_sizes[-1]} interface unknowns, "
          f"{solver.snes.getLinearSolveIterations()} iterations, |y| = {state_norm:.5f}")

# %% [markdown]
# ## 2. Iterations against α
#
# With `coupled`, the counts stay low over eight orders of magnitude. The local and coarse problems
# hold the whole system, so no part of the preconditioner has to approximate the effect of $\alpha$.
# With `decoupled`, only the coarse problem knows $\alpha$. That is enough while the state responds
# over a length $\alpha^{1/4}$ (lab 1) that spans a subdomain, and the counts climb once it is
# shorter. The default changes over at about that point.

# %%
by_alpha = {local: [count(BDDC | {"fd_bddc_local": local}, alpha=alpha)
                    for alpha in (1, 1e-2, 1e-4, 1e-6, 1e-8)]
            for local in ("coupled", "decoupled", "auto")}
print(by_alpha)

# %% [markdown]
# ## 3. Balancing Neumann–Neumann
#
# BNN's counts also grow slowly with $H/h$, but they are higher. Its coarse space has one function
# for each subdomain and field, and nothing ties its local solutions together.

# %%
by_type = {kind: [count(BDDC | {"fd_bddc_type": kind, "fd_bddc_subdomain_size": size}, n=4 * size)
                  for size in (4, 8, 16)] for kind in ("bddc", "bnn")}
print(by_type)

# %% [markdown]
# ## 4. A nonlinear state equation
#
# Only `snes_type` changes, from one linear solve to PETSc's Newton method. The preconditioner
# follows the Jacobian from step to step. The problem is no longer convex, so what Newton finds is a
# stationary point, which need not be the global minimum.

# %%
newton = {"snes_type": "newtonls", "snes_rtol": 1e-10}
solver, cubic_norm = solved(BDDC | newton, cubic=True)
_, cubic_norm_by_lu = solved(newton, cubic=True)
print(f"{solver.snes.getIterationNumber()} Newton steps, "
      f"{solver.snes.getLinearSolveIterations()} GMRES iterations in all")
print(f"|y| = {cubic_norm:.10f}, and with LU {cubic_norm_by_lu:.10f}")
