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
# # Lab 5: your own form
#
# `ControlProblem` covers one family of problems. The preconditioner needs only a form and its
# boundary conditions, so it also serves problems that you write yourself. Here a wind $b$ carries
# the heat along:
#
# $$\min\;\tfrac12\|y-y_d\|^2+\tfrac\alpha2\|u\|^2\quad\text{where}\quad
#   -\Delta y+b\cdot\nabla y=u,\quad y|_{\partial\Omega}=0.$$
#
# There is no need to derive the adjoint by hand. Add the state equation, tested with $p$, to the
# objective. This gives the **Lagrangian**
#
# $$\mathcal L(y,p,u)=\tfrac12\|y-y_d\|^2+\tfrac\alpha2\|u\|^2
#   +(\nabla y,\nabla p)+(b\cdot\nabla y-u,\,p).$$
#
# Its derivatives with respect to $y$, $p$ and $u$ are the adjoint equation, the state equation and
# $\alpha u=p$. We substitute the last, and let UFL differentiate.

# %%
from itertools import product
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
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

from fd_bddc.progress import progress
from fd_bddc.pyplot import plot_field


def solver_for(mesh, parameters):
    """A solver, and the Function (y, p) that it fills."""
    V = FunctionSpace(mesh, "CG", 1)
    z = Function(V * V)
    y, p = split(z)
    x = SpatialCoordinate(mesh)
    target = exp(-30 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    alpha, wind = Constant(1e-4), Constant((10, 0))
    u = p / alpha
    lagrangian = ((y - target) ** 2 / 2 + alpha / 2 * u**2 + inner(grad(y), grad(p))
                  + (inner(wind, grad(y)) - u) * p) * dx(degree=2)
    bcs = [DirichletBC(z.function_space().sub(i), 0, "on_boundary") for i in (0, 1)]
    problem = NonlinearVariationalProblem(derivative(lagrangian, z), z, bcs)
    return NonlinearVariationalSolver(problem, solver_parameters=parameters), z


# %% [markdown]
# ## The dictionary
#
# The system is linear, so one Newton step (`ksponly`) solves it. `matfree` tells Firedrake not to
# assemble a global matrix, which BDDC does not use. The two `pc_` entries select `fd_bddc`, and
# options that begin with `fd_bddc_` go to it.

# %%
BDDC = {
    "snes_type": "ksponly",
    "mat_type": "matfree",
    "ksp_type": "gmres",
    "ksp_rtol": 1e-10,
    "pc_type": "python",
    "pc_python_type": "fd_bddc.BDDC",
}
LU = {"snes_type": "ksponly", "mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu",
      "pc_factor_mat_solver_type": "mumps"}

mesh = UnitSquareMesh(64, 64)
solver, z = solver_for(mesh, BDDC)
solver.solve()
direct, reference = solver_for(mesh, LU)
direct.solve()
error = max(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
            for ours, theirs in zip(z.dat.data_ro, reference.dat.data_ro, strict=True))
print(f"{solver.snes.ksp.getIterationNumber()} iterations; the difference from LU is {error:.0e}")

_, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="compressed")
for panel, title, field in zip(axes, ("state", "adjoint, or αu"), z.subfunctions, strict=True):
    plot_field(field, axes=panel)
    panel.set_title(title)
plt.show()

# %% [markdown]
# The target is a bump in the centre and the wind blows to the right. So the control heats upwind of
# the centre, and cools downwind.
#
# ## Iterations against H/h
#
# Let $H$ be the width of a subdomain and $h$ that of a cell. For the Poisson equation, the
# condition number under BDDC is at most $C\,(1+\log(H/h))^2$, with $C$ independent of both. Krylov
# counts go with its square root, so each doubling of $H/h$ should add about the same few
# iterations. We try this on our indefinite system, with $4\times4$ subdomains and each choice of
# primal constraints.

# %%
PRIMAL = {"corners": "o-", "edges": "s--", "moments": "^:"}


def count(per_side, size, primal):
    options = {"fd_bddc_subdomain_size": size, "fd_bddc_primal": primal}
    solver, _ = solver_for(UnitSquareMesh(per_side * size, per_side * size), BDDC | options)
    solver.solve()
    return solver.snes.ksp.getIterationNumber()


def study(label, values, count_for):
    counts = {primal: [count_for(value, primal) for value in values]
              for primal in progress(PRIMAL, label)}
    _, axes = plt.subplots(layout="constrained")
    print(f"{label:>18}", *(f"{value:4d}" for value in values))
    for primal, style in PRIMAL.items():
        print(f"{primal:>18}", *(f"{number:4d}" for number in counts[primal]))
        axes.semilogx(values, counts[primal], style, base=2, label=primal)
    axes.set_xticks(values, map(str, values))
    axes.set(xlabel=label, ylabel="GMRES iterations", ylim=(0, None))
    axes.legend()
    plt.show()
    return counts


by_size = study("H/h", [4, 8, 16, 32], lambda size, primal: count(4, size, primal))

# %% [markdown]
# ## Iterations against the number of subdomains
#
# Now we hold $H/h=4$ and add subdomains. A method with local solves alone would need ever more
# iterations, since each one carries information only to the next subdomain. The coarse problem
# carries it everywhere at once, so the counts level off, or even fall. BDDC is **scalable**.

# %%
by_number = study("subdomains a side", [4, 8, 16, 32], lambda side, primal: count(side, 4, primal))

# %% [markdown]
# ## Times against LU
#
# Counts are not seconds, so we time whole solves, with assembly and set-up. Two more options
# matter now.
#
# - So far GMRES has run outside the preconditioner. `fd_bddc_ksp_type` runs it inside, and then one
#   application of the preconditioner is the whole solve. `SemismoothNewton` works in this way.
# - `fd_bddc_local` says what each subdomain factorises. With `coupled` it is the matrix of $y$ and
#   $p$ together, as in lab 4, and GMRES needs the interface only. With `decoupled` it is the state
#   operator alone, which is cheaper, but takes more iterations, on all the unknowns. The default
#   chooses between them.
#
# The mesh matters too. On a uniform grid with constant coefficients, nearly all subdomains have the
# same matrix. `fd_bddc` notices that, and factorises it once. A mesh of yours will hardly be so
# kind, so we also time a grid whose inner vertices have been shaken, on which no two subdomains are
# alike. To LU the two meshes are all the same.

# %%
INSIDE = BDDC | {"ksp_type": "preonly", "fd_bddc_ksp_type": "gmres", "fd_bddc_ksp_rtol": 1e-10}
METHODS = {"LU": LU, "BDDC, coupled": INSIDE | {"fd_bddc_local": "coupled"},
           "BDDC, decoupled": INSIDE | {"fd_bddc_local": "decoupled"}}
SHAKES = {"uniform grid": 0, "shaken grid": 0.2}


def timed(n, shake, parameters):
    """The seconds of a solve on a new mesh, and the norm of the state."""
    mesh = UnitSquareMesh(n, n)
    points = mesh.coordinates.dat.data
    inside = (abs(points - 0.5) < 0.5 - 0.5 / n).all(axis=1)
    points[inside] += np.random.default_rng(0).uniform(-shake, shake, points[inside].shape) / n
    solver, z = solver_for(mesh, parameters)
    start = perf_counter()
    solver.solve()
    return perf_counter() - start, norm(z.sub(0))


sizes = [32, 64, 128, 256]
unknowns = 2 * (np.array(sizes) + 1) ** 2
seconds, state_norms = {}, {}
for grid, name in progress(list(product(SHAKES, METHODS)), "timing"):
    timed(sizes[0], SHAKES[grid], METHODS[name])  # Compile the kernels, which we do not measure.
    seconds[grid, name], state_norms[grid, name] = np.transpose(
        [timed(n, SHAKES[grid], METHODS[name]) for n in sizes])

_, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
for panel, grid in zip(axes, SHAKES, strict=True):
    print(f"{grid:>16}", *(f"{number:7d}" for number in unknowns), "  last slope")
    for name, style in zip(METHODS, ("o-", "s--", "^:"), strict=True):
        times = seconds[grid, name]
        slope = np.log(times[-1] / times[-2]) / np.log(unknowns[-1] / unknowns[-2])
        print(f"{name:>16}", *(f"{time:6.2f}s" for time in times), f"{slope:12.1f}")
        panel.loglog(unknowns, times, style, label=name)
    panel.set(title=grid, xlabel="unknowns")
axes[0].set_ylabel("seconds")
axes[0].legend()
plt.show()

# %% [markdown]
# Your times depend on your machine, but compare the two panels: what BDDC loses from left to right
# is the gain from shared factors. The right panel is the one to expect on a mesh of your own.
#
# In theory, LU takes $O(N^{3/2})$ operations for a plane problem with $N$ unknowns, and BDDC with a
# fixed $H/h$ takes $O(N)$ while its coarse problem is small. These meshes are too small to show
# either exponent, as the printed slopes tell you. LU's is near 1, since its time includes assembly
# and ordering, which grow about as $N$ does. BDDC's line begins flat, because it has a fixed cost
# that makes LU the faster on the smallest mesh. So read the gap between the lines, which comes from
# the constants. If you have the patience, add 512 and 1024 to `sizes`.
#
# ## Exercises
#
# 1. Keep the control as a third field, piecewise constant, and use the same dictionary. Does the
#    interface grow? `Decomposition(solver)` will tell you.
# 2. Count iterations for $\alpha$ from $1$ to $10^{-8}$, on a mesh of 32 cells a side with $H/h=8$.
#    Do so for each value of `fd_bddc_local`: `coupled`, `decoupled` and `auto`.
# 3. Set `fd_bddc_type` to `bnn`, the older balancing Neumann–Neumann method, and compare its counts
#    against $H/h$ with those of BDDC.
# 4. Replace the state equation by $-\Delta y+100\,y^3=u$. What must change in the dictionary?
