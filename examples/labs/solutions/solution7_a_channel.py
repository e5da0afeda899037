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
# # Solutions to lab 7

# %%
from firedrake import (
    And,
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
    pi,
    sin,
)

from fd_bddc.diagnostics import Decomposition


def solved(mesh, conducts, **options):
    """The decomposition and the iterations, for a contrast of 10⁴."""
    V = FunctionSpace(mesh, "CG", 1)
    kappa = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(conducts, 1e4, 1))
    y, v = TrialFunction(V), TestFunction(V)
    problem = LinearVariationalProblem(kappa * inner(grad(y), grad(v)) * dx, v * dx, Function(V),
                                       DirichletBC(V, 0, "on_boundary"))
    solver = LinearVariationalSolver(problem, solver_parameters={
        "mat_type": "matfree", "ksp_type": "gmres", "ksp_rtol": 1e-8, "ksp_gmres_restart": 500,
        "pc_type": "python", "pc_python_type": "fd_bddc.BDDC", "fd_bddc_subdomain_size": 16,
        **options})
    solver.solve()
    return Decomposition(solver), solver.snes.getLinearSolveIterations()


mesh = UnitSquareMesh(32, 32)
x = SpatialCoordinate(mesh)

# %% [markdown]
# ## 1. Three channels
#
# Each channel can jump by itself, so each brings one large eigenvalue. A first moment does not
# help, because the poorly conducting nodes between the channels can cancel any fixed weights
# cheaply. The weights must sit on the channels, and `adaptive` adds one constraint for each.

# %%
three = And(And(abs(x[0] - 0.5) < 0.375, x[1] < 0.4), sin(16 * pi * x[1]) < 0)
large = {}
for primal in ("edges", "moments", "adaptive"):
    decomposition, _ = solved(mesh, three, fd_bddc_primal=primal)
    large[primal] = int((decomposition.spectrum().real > 20).sum())
    print(f"{primal}: {large[primal]} eigenvalues above 20")
added = decomposition.adaptive_constraints.max()
print(f"adaptive constraints on the lower edge: {added}")

# %% [markdown]
# ## 2. A channel that ends at the edge
#
# The paper's constraints are enough. Its stiffness weights give the channel's nodes on the edge
# almost wholly the value of the side that holds the channel, so the averaging puts no gradient into
# it. Deluxe weights do the same, and change little. Weights cure a jump of $\kappa$ *across* the
# interface. Only constraints cure a channel that conducts on *both* sides.

# %%
half = And(abs(x[0] - 0.3125) < 0.1875, abs(x[1] - 0.3125) < 0.03125)
largest = {}
for scaling in ("stiffness", "deluxe"):
    decomposition, _ = solved(mesh, half, fd_bddc_primal="edges", fd_bddc_scaling=scaling)
    largest[scaling] = decomposition.spectrum().real[-1]
    print(f"{scaling}: the largest eigenvalue is {largest[scaling]:.2f}")

# %% [markdown]
# ## 3. The threshold
#
# A lower threshold buys iterations with coarse unknowns. The channels' ratios lie far above all
# others, so any threshold in the gap between them gives nearly the same method. Above the gap the
# channels are missed.

# %%
fine = UnitSquareMesh(128, 128)
x = SpatialCoordinate(fine)
winding = abs(sin(23 * x[1] + 4 * sin(4 * x[0]))) < 0.35
sizes, counts = [], []
for threshold in (2, 8, 30, 1000):
    decomposition, iterations = solved(fine, winding, fd_bddc_primal="adaptive",
                                       fd_bddc_threshold=threshold)
    sizes.append(decomposition.coarse_size)
    counts.append(iterations)
    print(f"threshold {threshold:4}: {sizes[-1]} coarse unknowns, {iterations} iterations")
