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
# # Lab 7: a channel, and the eigenvector that repairs it
#
# In lab 4 one average on each edge was enough to make BDDC nearly exact. That holds as long as the
# conductivity $\kappa$ is roughly constant in each subdomain. Here a thin channel, which conducts
# $10^4$ times as well as its surroundings, runs in a ring through four subdomains. We solve only
# the state equation $-\nabla\cdot(\kappa\nabla y)=1$. An optimality system has the same trouble,
# and takes the same cure for its state and its adjoint.

# %%
import matplotlib.pyplot as plt
import numpy as np
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    LinearVariationalProblem,
    LinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    UnitSquareMesh,
    conditional,
    dx,
    grad,
    inner,
    max_value,
    sin,
)
from scipy.linalg import eigh, inv, null_space

from fd_bddc.diagnostics import Decomposition
from fd_bddc.pyplot import plot_field, plot_subdomains


def solved(mesh, conducts, contrast, **options):
    """A solver that has run GMRES with BDDC, and the conductivity."""
    V = FunctionSpace(mesh, "CG", 1)
    kappa = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(conducts, contrast, 1))
    y, v = TrialFunction(V), TestFunction(V)
    problem = LinearVariationalProblem(kappa * inner(grad(y), grad(v)) * dx, v * dx, Function(V),
                                       DirichletBC(V, 0, "on_boundary"))
    solver = LinearVariationalSolver(problem, solver_parameters={
        "mat_type": "matfree", "ksp_type": "gmres", "ksp_rtol": 1e-8, "ksp_gmres_restart": 500,
        "pc_type": "python", "pc_python_type": "fd_bddc.BDDC", "fd_bddc_subdomain_size": 16,
        **options})
    solver.solve()
    return solver, kappa


# %% [markdown]
# ## 1. Two large eigenvalues
#
# We take four subdomains, and the paper's coarse space: the corner and the four edge averages.

# %%
mesh = UnitSquareMesh(32, 32)
x = SpatialCoordinate(mesh)
channel = abs(max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)) - 0.1875) < 0.03125

largest = {}
for contrast in (1, 1e2, 1e4):
    solver, kappa = solved(mesh, channel, contrast, fd_bddc_primal="edges")
    paper = Decomposition(solver)
    third, second, largest[contrast] = paper.spectrum().real[-3:]
    print(f"contrast {contrast:5g}: the largest eigenvalues are {largest[contrast]:.2f}, "
          f"{second:.2f} and {third:.2f}")

_, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
plot_field(kappa, axes=axes[0])
axes[0].set_title(r"$\kappa$")
plot_subdomains(paper, axes=axes[1])
plt.show()

# %% [markdown]
# Two eigenvalues of the preconditioned operator grow with the contrast. Here is why. The local
# solves let the four pieces of the ring take different temperatures, as long as the *average* over
# each edge agrees. That costs little energy, since each piece is evenly warm. The averaging then
# gives the ring's nodes on an edge a value between those of its two sides. So a piece gets
# different values at its two ends, and a gradient along the channel, where gradients are dear. That
# happens whenever two opposite pieces differ, and there are two such pairs.
#
# ## 2. The worst jump
#
# Let $z$ be the jump between the two sides of the lower edge $F$. We compare two energies, both
# made of the Schur complements $S_i$ of lab 4:
#
# - Averaging the jump away, while all other interface values stay as they are, adds $z^TEz$.
# - The subdomains can make that jump for as little as $z^TQz$, if the other values may follow.
#
# $$E^{-1}=\sum_i(S_{i,FF})^{-1},\qquad Q^{-1}=\sum_i(S_i^{-1})_{FF}.$$
#
# The worst jump is the one with the largest ratio $\lambda$, so it solves $Ez=\lambda Qz$. We look
# for it among the jumps that the constraint allows, which have the average zero.

# %%
sides = [subdomain for subdomain in paper
         if subdomain.submesh().coordinates.dat.data_ro[:, 1].max() < 0.6]
# The unknowns of the lower edge from the bottom up, less the corner, which is primal already.
V = FunctionSpace(mesh, "CG", 1)
height = Function(V).interpolate(x[1]).dat.data_ro
F = np.intersect1d(sides[0].interface, sides[1].interface)
F = F[np.argsort(height[F])][:-1]


def on_edge(subdomain):
    """Where the unknowns F stand in the subdomain's interface."""
    return [list(subdomain.interface).index(unknown) for unknown in F]


def block(matrix, subdomain):
    return matrix[np.ix_(on_edge(subdomain), on_edge(subdomain))]


E = inv(sum(inv(block(side.schur_complement, side)) for side in sides))
Q = inv(sum(block(inv(side.schur_complement), side) for side in sides))


def worst_jumps(constraints):
    """The ratios, in ascending order, and the jumps, among those that these rows send to zero."""
    allowed = null_space(constraints)
    ratios, vectors = eigh(allowed.T @ E @ allowed, allowed.T @ Q @ allowed)
    return ratios, allowed @ vectors


average = np.ones(len(F))
ratios, jumps = worst_jumps([average])
z = jumps[:, -1] / jumps[abs(jumps[:, -1]).argmax(), -1]
print(f"the largest ratios are {ratios[-1]:.2f} and {ratios[-2]:.2f}")

# %% [markdown]
# One ratio is large, about as large as BDDC's largest eigenvalue. The eigenvectors are
# orthogonal in $E$. So the constraint $(Ez)^T\,\text{jump}=0$ forbids this one, and leaves the
# others alone. Its weights $Ez$ are, very nearly, an average over the channel.

# %%
weights = E @ z / abs(E @ z).max()
repaired = worst_jumps([average, weights])[0][-1]
print(f"with the new constraint, the largest ratio is {repaired:.2f}")

_, axes = plt.subplots(layout="constrained")
axes.axvspan(0.28125, 0.34375, color="0.9", label="the channel")
axes.plot(height[F], z, "o-", label="the worst jump $z$")
axes.plot(height[F], weights, "s--", label="the weights $Ez$")
axes.set(xlabel="height on the edge")
axes.legend()
plt.show()

# %% [markdown]
# ## 3. Adaptive constraints
#
# `fd_bddc_primal: adaptive` solves this eigenproblem on every edge, and adds a constraint for each
# ratio above `fd_bddc_threshold`. It finds one on each. Our weights are a combination of its
# constraints on the lower edge.

# %%
adaptive = Decomposition(solved(mesh, channel, 1e4, fd_bddc_primal="adaptive")[0])
side = adaptive[sides[0].index]
theirs = side.constraints[:, on_edge(side)]
distance = np.linalg.norm(null_space(theirs).T @ weights) / np.linalg.norm(weights)
print(adaptive)
print(f"largest eigenvalue: {adaptive.spectrum().real[-1]:.2f}")
print(f"distance of our weights from its constraints: {distance:.0e}")

# %% [markdown]
# GMRES gets rid of two stray eigenvalues in a few iterations. But a real medium has hundreds of
# crossings, and each brings its own. The default options notice that, and adapt by themselves.

# %%
fine = UnitSquareMesh(128, 128)
x = SpatialCoordinate(fine)
winding = abs(sin(23 * x[1] + 4 * sin(4 * x[0]))) < 0.35
iterations = {}
for name, options in ("the paper's", {"fd_bddc_primal": "edges"}), ("default", {}):
    solver, kappa = solved(fine, winding, 1e4, **options)
    iterations[name] = solver.snes.getLinearSolveIterations()
    print(f"{name} constraints: {iterations[name]} iterations")

_, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
plot_field(kappa, axes=axes[0])
axes[0].set_title(r"$\kappa$")
plot_subdomains(Decomposition(solver), axes=axes[1])
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Take three rings, one inside the other. How many large eigenvalues do `edges` and `moments`
#    have, and how many constraints does `adaptive` add?
# 2. Keep only the bottom of the ring, so that the channel crosses one edge and then ends. Are the
#    paper's constraints enough? Compare $E$ and $Q$.
# 3. On the winding channels, vary `fd_bddc_threshold` from 2 to 1000. What is traded for what?
