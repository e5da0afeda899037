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
# # Solutions to lab 4
#
# The lab showed that the matrices of a `Decomposition` equal ours, so here we take them from it.

# %%
import matplotlib.pyplot as plt
import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    LinearVariationalProblem,
    LinearVariationalSolver,
    SpatialCoordinate,
    TestFunctions,
    TrialFunctions,
    UnitSquareMesh,
    conditional,
    dx,
    grad,
    inner,
)
from scipy.linalg import null_space

from fd_bddc.diagnostics import Decomposition
from fd_bddc.pyplot import plot_spectrum

mesh = UnitSquareMesh(16, 16)
V = FunctionSpace(mesh, "CG", 1)
W = V * V
bcs = [DirichletBC(W.sub(i), 0, "on_boundary") for i in (0, 1)]


def decompose(primal="edges", free_up_to=0.5, sigma=0, subdomain_size=4):
    (y, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    chi = conditional(SpatialCoordinate(mesh)[0] < Constant(free_up_to), 1, 0)
    form = (y * v + inner(grad(p), grad(v)) + inner(grad(y), grad(q)) - chi / 1e-2 * p * q
            + Constant(sigma) * (p * v + y * q)) * dx
    solver = LinearVariationalSolver(
        LinearVariationalProblem(form, v * dx, Function(W), bcs),
        solver_parameters={"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "python",
                           "pc_python_type": "fd_bddc.BDDC", "fd_bddc_primal": primal,
                           "fd_bddc_subdomain_size": subdomain_size})
    solver.solve()
    return Decomposition(solver)


# %% [markdown]
# ## 1. The choice of constraints
#
# There are 9 corners and 24 edges, and two fields. So the coarse problems have $2\cdot9$,
# $2\,(9+24)$ and $2\,(9+2\cdot24)$ unknowns. Each further constraint leaves the copies less room to
# disagree, and draws the spectrum towards one.

# %%
choices = {primal: decompose(primal) for primal in ("corners", "edges", "moments")}
spectra = {primal: decomposition.spectrum() for primal, decomposition in choices.items()}
for primal, decomposition in choices.items():
    print(f"{primal:>8}: {decomposition.coarse_size:3d} coarse unknowns, "
          f"eigenvalues within {abs(spectra[primal] - 1).max():.4f} of one")
plot_spectrum(spectra)
plt.show()

# %% [markdown]
# ## 2. No coarse part
#
# Each local solve returns a vector whose primal values are zero, and averaging keeps them zero. So
# the local part loses one rank for each coarse unknown. Every vector in GMRES's search space has
# zero primal values, and so has its answer: it is wrong, however small the preconditioned residual.
# In BDDC the coarse part is no mere accelerator.

# %%
decomposition = choices["edges"]
size = len(decomposition.interface)
local_part = np.zeros((size, size))
for subdomain in decomposition:
    R_i = 1.0 * (subdomain.interface[:, None] == decomposition.interface)
    # The columns of Z span the vectors with zero primal values.
    Z = null_space(subdomain.constraints)
    averaged = R_i.T @ (subdomain.weights[:, None] * Z)
    local_part += averaged @ np.linalg.solve(Z.T @ subdomain.schur_complement @ Z, averaged.T)

rank = np.linalg.matrix_rank(local_part, tol=1e-10)
print(f"rank {rank} = {size} - {decomposition.coarse_size}")

# %% [markdown]
# ## 3. Singular subdomains
#
# A subdomain is singular only if nothing sees a constant $p$: no Dirichlet value, no free control
# and no zeroth-order term. So none is singular if the control is free everywhere, and all four
# floating ones are if it is free nowhere. The term $+y$ makes them all regular again.

# %%
cases = {"free everywhere": decompose(free_up_to=1), "free nowhere": decompose(free_up_to=0),
         "free nowhere, with +y": decompose(free_up_to=0, sigma=1)}
singular = {name: [s.index for s in case if null_space(s.schur_complement, rcond=1e-12).size]
            for name, case in cases.items()}
print(singular)

# %% [markdown]
# ## 4. An exact preconditioner
#
# With two cells across a subdomain, an edge has one node, whose value is the edge's average. So
# every interface value is primal. Then $N_i=0$, the copies agree, and $\Phi$ merely renumbers. It
# follows that $S_0=\Phi^TS\Phi$ and $P=S^{-1}$. Nothing is gained, because the coarse problem is as
# large as the interface problem. Small subdomains trade iterations for coarse work.

# %%
exact = decompose(subdomain_size=2)
print(exact)
exact_error = abs(exact.spectrum() - 1).max()
print(f"eigenvalues within {exact_error:.0e} of one")
