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
# # Lab 4: BDDC by hand
#
# Each Newton step is a large linear system. `fd_bddc` cuts the mesh into subdomains, eliminates
# their interiors, and solves for the values on the cuts by GMRES. Its preconditioner is BDDC,
# *balancing domain decomposition by constraints*. Here you build all of that from small dense
# matrices, and compare each piece with the real one.
#
# ## A Newton system
#
# Let $\chi$ be one where the control is free and zero where it is pinned. A Newton step changes the
# control by $\chi p/\alpha$. Eliminating it (and, for brevity, ignoring its cell means) leaves
#
# $$K\begin{bmatrix}y\\p\end{bmatrix}=
#   \begin{bmatrix}M&A\\A&-M_\chi/\alpha\end{bmatrix}\begin{bmatrix}y\\p\end{bmatrix}=f,$$
#
# with the stiffness matrix $A$, the mass matrix $M$, and the mass matrix $M_\chi$ of the free
# region. $K$ is symmetric and indefinite. We let the control be free in the left half.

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
    TestFunctions,
    TrialFunctions,
    UnitSquareMesh,
    assemble,
    conditional,
    dx,
    grad,
    inner,
)
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import gmres

from fd_bddc.diagnostics import Decomposition
from fd_bddc.pyplot import plot_coarse_basis, plot_field, plot_spectrum, plot_subdomains

ALPHA = 1e-2


def space_on(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    return V * V


def newton_form(W):
    (y, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    chi = conditional(SpatialCoordinate(W.mesh())[0] < 0.5, 1, 0)
    return (y * v + inner(grad(p), grad(v)) + inner(grad(y), grad(q)) - chi / ALPHA * p * q) * dx


def as_array(function):
    """All values of y, and then all values of p."""
    return np.concatenate(function.dat.data_ro)


def as_function(array):
    function = Function(W)
    for field, values in zip(function.subfunctions, np.split(array, 2), strict=True):
        field.dat.data[:] = values
    return function


def difference(ours, theirs):
    return abs(ours - theirs).max() / abs(theirs).max()


W = space_on(UnitSquareMesh(16, 16))
bcs = [DirichletBC(W.sub(i), 0, "on_boundary") for i in (0, 1)]
f = TestFunctions(W)[0] * dx
z = Function(W)
solver = LinearVariationalSolver(
    LinearVariationalProblem(newton_form(W), f, z, bcs),
    solver_parameters={"mat_type": "matfree", "ksp_type": "gmres", "ksp_rtol": 1e-12,
                       "pc_type": "python", "pc_python_type": "fd_bddc.BDDC",
                       "fd_bddc_primal": "edges", "fd_bddc_subdomain_size": 4})
solver.solve()

decomposition = Decomposition(solver)
print(decomposition)
plot_subdomains(decomposition)
plt.show()

# %% [markdown]
# The cuts form the **interface** $\Gamma$. It consists of **corners**, where more than two
# subdomains meet, and the **edges** between them. A subdomain is *anchored* if it touches the
# boundary and *floating* if not. We shall see why two of the floating ones are singular, and what
# the *graph condition* in the summary is.
#
# ## Local matrices
#
# Each subdomain is available as a Firedrake `Submesh`. Assembling the same form on it gives the
# local matrix $K_i$, which has natural boundary conditions on the cuts. Integrals add up over
# subdomains, so $K=\sum_iR_i^TK_iR_i$, where $R_i$ picks out the unknowns of subdomain $i$.
#
# To learn the global number of each local unknown, we interpolate the numbers themselves.
# `subdomain.unknowns` lists those that we keep: no Dirichlet values, and the interface last.
# On the interface, $y$ and $p$ alternate.

# %%
numbers = as_function(np.arange(W.dim()))


def local_matrix(subdomain):
    W_i = space_on(subdomain.submesh())
    local = Function(W_i)
    for field in 0, 1:
        local.sub(field).interpolate(numbers.sub(field))
    global_numbers = np.rint(as_array(local)).tolist()
    keep = [global_numbers.index(number) for number in subdomain.unknowns]
    return assemble(newton_form(W_i), mat_type="aij").petscmat[:, :][np.ix_(keep, keep)]


K = [local_matrix(subdomain) for subdomain in decomposition]
differences = {"K_i": max(difference(K[s.index], s.kkt_matrix) for s in decomposition)}
print(f"K_5 is {K[5].shape}; the K_i differ from the real ones by {differences['K_i']:.0e}")

# %% [markdown]
# ## Schur complements
#
# An interior unknown ($I$) is coupled only to its own subdomain, so each subdomain can eliminate
# its own. That leaves the **local Schur complement**
#
# $$S_i=K_{i,\Gamma\Gamma}-K_{i,\Gamma I}\,K_{i,II}^{-1}\,K_{i,I\Gamma}.$$
#
# It takes values on the cuts, solves the Dirichlet problem inside, and returns the fluxes. The
# interface system $Sz_\Gamma=g$, with $S=\sum_iR_i^TS_iR_i$, says that the fluxes of neighbours
# balance. From here on $R_i$ acts on interface vectors.


# %%
def schur_complement(matrix, size):
    inside, cut = slice(None, -size), slice(-size, None)
    extension = np.linalg.solve(matrix[inside, inside], matrix[inside, cut])
    return matrix[cut, cut] - matrix[cut, inside] @ extension


R = [1.0 * (s.interface[:, None] == decomposition.interface) for s in decomposition]
S_local = [schur_complement(K_i, len(R_i)) for K_i, R_i in zip(K, R, strict=True)]
S = sum(R_i.T @ S_i @ R_i for R_i, S_i in zip(R, S_local, strict=True))
differences["S"] = difference(S, decomposition.schur_complement())
print(f"S is {S.shape}, and differs from the real one by {differences['S']:.0e}")

# %% [markdown]
# ## A floating subdomain's kernel
#
# The inverse of a sum is not the sum of the inverses, but $\sum_iR_i^TS_i^{-1}R_i$ would be a
# natural preconditioner. Alas, some $S_i$ have no inverse. On a floating subdomain, $A$ maps
# constants to zero. So $K_i$ maps $(y,p)=(0,1)$ to $(0,-M_\chi1/\alpha)$, which vanishes if the
# control is pinned on the whole subdomain. A constant $y$ is never in the kernel, thanks to $M$.

# %%
kernels = [null_space(S_i, rcond=1e-12) for S_i in S_local]
singular = [i for i, kernel in enumerate(kernels) if kernel.size]
print("singular subdomains:", singular)
kernel = kernels[singular[0]][:, 0]
kernel = kernel / kernel[1]
print(f"in the kernel, |y| <= {abs(kernel[0::2]).max():.0e} and p = {kernel[1::2].round(6)}")

# %% [markdown]
# So the singular subdomains change with the active sets, from one Newton step to the next.
#
# ## Primal constraints and the coarse basis
#
# BDDC lets each subdomain have its own copy of its interface values, but ties the copies together
# in a few **primal constraints**. Here neighbours must agree on $y$ and $p$ at each corner, and on
# their averages over each edge. The rows of a matrix $C_i$ compute these primal values. A constant
# has primal values that are not zero, so the bordered matrix below is invertible even where $S_i$
# is not:
#
# $$\begin{bmatrix}S_i&C_i^T\\C_i&0\end{bmatrix}^{-1}=
#   \begin{bmatrix}N_i&H_i\\H_i^T&*\end{bmatrix}.$$
#
# $N_i$ solves the local problem with all primal values held at zero. Each column of $H_i$ has one
# primal value equal to one and the others zero, and is otherwise in equilibrium. These columns are
# the **coarse basis**.

# %%
N, H = [], []
for subdomain, S_i in zip(decomposition, S_local, strict=True):
    C_i, size = subdomain.constraints, len(S_i)
    inverse = np.linalg.inv(np.block([[S_i, C_i.T], [C_i, np.zeros((len(C_i), len(C_i)))]]))
    N.append(inverse[:size, :size])
    H.append(inverse[:size, size:])

differences["H_i"] = max(difference(H[s.index], s.coarse_basis) for s in decomposition)
print(f"the H_i differ from the real ones by {differences['H_i']:.0e}")

# %% [markdown]
# `subdomain.primal` gives the global number of each primal value. We draw the basis functions of a
# corner and of an edge, extended into the interiors. The system couples its fields, so the function
# for a value of $y$ has a small part in $p$ too.

# %%
subdomain = decomposition[5]
nodes_used = np.count_nonzero(subdomain.constraints, axis=1)
for_y = subdomain.primal % 2 == 0
corner = subdomain.primal[for_y & (nodes_used == 1)][0]
edge = subdomain.primal[for_y & (nodes_used > 1)][0]

_, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="compressed")
for panel, index, field, title in zip(axes, (corner, edge, edge), (0, 0, 1), (
        "a corner's function: $y$", "an edge's function: $y$", "the same: $p$"), strict=True):
    plot_coarse_basis(decomposition, index, field=field, axes=panel)
    panel.set_title(title)
plt.show()

# %% [markdown]
# ## The preconditioner
#
# Two things remain. The copies disagree away from the primal values, so we **average** them, with
# diagonal weights $D_i$ that sum to one at each node. In general the weights follow the stiffness
# of each subdomain; here all sharers count alike. And the primal values need an equation of their
# own, the **coarse problem**. With $Q_i$ picking out the primal values of subdomain $i$,
#
# $$S_0=\sum_iQ_i^TH_i^TS_iH_iQ_i,\qquad \Phi=\sum_iR_i^TD_iH_iQ_i,$$
#
# $$P=\underbrace{\sum_iR_i^TD_iN_iD_iR_i}_{\text{independent local solves}}
#   +\underbrace{\Phi\,S_0^{-1}\,\Phi^T}_{\text{one small global solve}}.$$

# %%
sharers = sum(R_i.sum(axis=0) for R_i in R)
local_part, S_0, Phi = 0, 0, 0
for subdomain, R_i, S_i, N_i, H_i in zip(decomposition, R, S_local, N, H, strict=True):
    DR = R_i / sharers
    HQ = H_i @ np.eye(decomposition.coarse_size)[subdomain.primal]
    local_part += DR.T @ N_i @ DR
    S_0 += HQ.T @ S_i @ HQ
    Phi += DR.T @ HQ

P = local_part + Phi @ np.linalg.solve(S_0, Phi.T)
differences["P"] = difference(P, decomposition.preconditioner())
print(f"S_0 is {S_0.shape}; P differs from the real preconditioner by {differences['P']:.0e}")

# %% [markdown]
# ## The graph condition
#
# We took it for granted that $S_0$ has an inverse. Each singular subdomain can shift its $p$ by a
# constant at no cost. But it shares a corner or an edge's average with each neighbour, which must
# then shift by the same constant, and a regular subdomain cannot.
#
# So join two subdomains if they share such a primal value. This is the **constraint graph**. The
# **graph condition** says that each of its connected pieces holds a regular subdomain. Antil, Kirk
# and Rakhimov prove that the preconditioner then exists, whatever the active sets are. Here the
# graph is all one piece, with 14 regular subdomains.

# %%
joined = [[np.isin(s.primal, t.primal).any() for t in decomposition] for s in decomposition]
count, piece = connected_components(np.array(joined))
regular = np.bincount(np.delete(piece, singular), minlength=count)
print(f"regular subdomains in each piece: {regular}; the condition holds: {regular.all()}")

# %% [markdown]
# ## The spectrum
#
# $S$ has as many negative eigenvalues as positive ones, which is hard on a Krylov method. Those of
# $PS$ lie in a small cluster next to one. They need not be real, since neither $S$ nor $P$ is
# definite.

# %%
plain_eigenvalues, eigenvalues = np.linalg.eigvalsh(S), np.linalg.eigvals(P @ S)
print(f"S: {(plain_eigenvalues < 0).sum()} negative and {(plain_eigenvalues > 0).sum()} positive")
print(f"PS: real parts from {eigenvalues.real.min():.3f} to {eigenvalues.real.max():.3f}")

_, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot_spectrum(plain_eigenvalues, axes=axes[0])
plot_spectrum({"by hand": eigenvalues, "fd_bddc": decomposition}, axes=axes[1])
axes[0].set_title("$S$")
axes[1].set_title("$PS$")
plt.show()

# %% [markdown]
# Finally we solve the system that we began with: reduce the load to the interface, run GMRES there,
# and recover each interior from its cuts.

# %%
load = as_array(assemble(f))
g = load[decomposition.interface]
for subdomain, K_i, R_i in zip(decomposition, K, R, strict=True):
    n = len(K_i) - len(R_i)
    g -= R_i.T @ K_i[n:, :n] @ np.linalg.solve(K_i[:n, :n], load[subdomain.unknowns[:n]])

iterations = {}
for name, matrix, right in ("S", S, g), ("PS", P @ S, P @ g):
    residuals = []
    trace, _ = gmres(matrix, right, rtol=1e-10, restart=len(g), callback=residuals.append,
                     callback_type="pr_norm")
    iterations[name] = len(residuals)
print("GMRES iterations:", iterations)

values = np.zeros(W.dim())
values[decomposition.interface] = trace
for subdomain, K_i, R_i in zip(decomposition, K, R, strict=True):
    n = len(K_i) - len(R_i)
    inside = subdomain.unknowns[:n]
    values[inside] = np.linalg.solve(K_i[:n, :n], load[inside] - K_i[:n, n:] @ R_i @ trace)
differences["z"] = difference(values, as_array(z))
print(f"our solution differs from the solver's by {differences['z']:.0e}")

_, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="compressed")
for panel, title, field in zip(axes, ("$y$", "$p$"), as_function(values).subfunctions, strict=True):
    plot_field(field, axes=panel)
    panel.set_title(title)
plt.show()

# %% [markdown]
# The real preconditioner computes the same things, but forms no global dense matrix and no
# `Submesh`. Subdomains with equal matrices share one factorisation.
#
# ## Exercises
#
# 1. Set `fd_bddc_primal` to `corners`, `edges` and `moments`, the last of which adds each edge's
#    first moment. Compare the sizes of the coarse problems and the spectra.
# 2. Leave the coarse part out of $P$. What is the rank of the rest, and what would GMRES return?
# 3. Which subdomains are singular if the control is free everywhere, and which if nowhere? What if
#    it is free nowhere, and the state equation is $-\Delta y+y=u$? Predict, and then compute.
# 4. Set `fd_bddc_subdomain_size` to 2, with `edges`. Explain the spectrum. Is this a good method?
