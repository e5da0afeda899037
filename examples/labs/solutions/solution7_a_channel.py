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
    max_value,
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
# ## 1. Three rings
#
# Each ring can jump by itself, so each brings two large eigenvalues. A first moment does not
# help, because the poorly conducting nodes between the channels can cancel any fixed weights
# cheaply. The weights must sit on the channels, and `adaptive` adds one constraint for each
# ring on each edge.

# %%
radius = max_value(abs(x[0] - 0.5), abs(x[1] - 0.5))
three = And(radius < 0.4, sin(16 * pi * radius) < 0)
large = {}
for primal in ("edges", "moments", "adaptive"):
    decomposition, _ = solved(mesh, three, fd_bddc_primal=primal)
    large[primal] = int((decomposition.spectrum().real > 20).sum())
    print(f"{primal}: {large[primal]} eigenvalues above 20")
added = decomposition.adaptive_constraints.max()
print(f"adaptive constraints on an edge: {added}")

# %% [markdown]
# ## 2. A channel that crosses one edge
#
# The paper's constraints are enough. Each half of the channel now touches the interface in one
# place only. Whatever value the averaging gives it there, the whole half can follow, and no
# gradient is needed. So $z^TEz$ is as small as $z^TQz$. A channel does harm only if it joins two
# edges of a subdomain.

# %%
short = And(abs(x[0] - 0.5) < 0.22, abs(x[1] - 0.3125) < 0.03125)
largest = solved(mesh, short, fd_bddc_primal="edges")[0].spectrum().real[-1]
print(f"the largest eigenvalue is {largest:.2f}")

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
