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
# # Solutions to lab 6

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
    solve,
)

from examples.meshes import HOLE, INCLUSION, OUTER, plate
from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_field

mesh = plate(24)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
y, u, v, w = Function(V), Function(U), TestFunction(V), TrialFunction(V)
# These Constants switch the nonlinear terms on and off.
conduction, radiation = Constant(1), Constant(1)
F = ((1 + conduction * y**2) * inner(grad(y), grad(v)) * dx + radiation * y**4 * v * ds(HOLE)
     - u * v * dx)
J = (y - 2) ** 2 / 2 * dx(INCLUSION)
bc = DirichletBC(V, 0, OUTER)
ALPHA = 1e-6


def objective(control):
    u.assign(control)
    solve(F == 0, y.assign(0), bc, solver_parameters={"snes_rtol": 1e-13, "snes_atol": 1e-12})
    return assemble(J + ALPHA / 2 * u**2 * dx)


# %% [markdown]
# ## 1. The linearisation by hand
#
# $$F_y(w;v)=\big((1+y^2)\nabla w,\nabla v\big)+(2yw\,\nabla y,\nabla v)
#   +\int_{\text{hole}}4y^3wv\,ds.$$
#
# The frozen conductivity lost the middle term. That term differentiates $v$ but not $w$, as a wind
# would, so the matrix is not symmetric, and the adjoint equation really needs its transpose.

# %%
objective(15)
frozen = (1 + y**2) * inner(grad(w), grad(v)) * dx + 4 * y**3 * w * v * ds(HOLE)
by_hand = frozen + 2 * y * w * inner(grad(y), grad(v)) * dx
by_ufl = assemble(derivative(F, y)).petscmat
differences = {name: (assemble(form).petscmat - by_ufl).norm() / by_ufl.norm() for name, form
               in {"by hand": by_hand, "frozen": frozen, "transposed": adjoint(by_hand)}.items()}
for name, difference in differences.items():
    print(f"{name}: differs from UFL's matrix by {difference:.0e}")

# %% [markdown]
# ## 2. A test at the wrong place
#
# The wrong gradient passes. At $u=0$ the state is zero, and so is the lost term. A Taylor test
# checks the gradient at one point only, so choose a point at which every term is at work.

# %%
at_zero = objective(0)
p, direction = Function(V), Function(U)
solve(adjoint(frozen) == -derivative(J, y), p, bc)
direction.dat.data[:] = np.random.default_rng(1).uniform(0, 10, U.dim())
slope = assemble(-p * direction * dx)
coarse, fine = (abs(objective(Constant(e) * direction) - at_zero - e * slope) for e in (1e-2, 1e-3))
order_at_zero = np.log10(coarse / fine)
print(f"order of the wrong gradient at u = 0: {order_at_zero:.2f}")

# %% [markdown]
# ## 3. The control of the wrong model
#
# It matters a great deal. At $y=2$ the plate conducts five times as well as the linear model
# thinks, so that model's control leaves the region far too cold.

# %%
objective(0)
solver = SemismoothNewton(VariationalControlProblem(
    F, J, state=y, control=u, bcs=bc, alpha=ALPHA, control_bounds=(0, 60)))
controls = {}
for name, switch in ("linear", 0), ("nonlinear", 1):
    conduction.assign(switch)
    radiation.assign(switch)
    controls[name] = solver.solve().control

objectives, temperatures = {}, {}
for name, control in controls.items():
    objectives[name] = objective(control)
    temperatures[name] = assemble(y * dx(INCLUSION)) / assemble(1 * dx(INCLUSION, domain=mesh))
    print(f"control of the {name} model: objective {objectives[name]:.4f}, "
          f"mean temperature {temperatures[name]:.2f}")

# %% [markdown]
# ## 4. Several stationary points
#
# The sensor is content with $y=1$ and with $y=-1$, so there is a warm minimum and a cold one.
# Cooling is the more limited, so the cold one is worse: it is a local minimum and no more. Between
# them lies $u=0$, where $J'(0)=0$. The optimality conditions hold there, so Newton has no reason to
# leave, although it is no minimum: a little heating or cooling does better.

# %%
radiation.assign(0)
solver = SemismoothNewton(VariationalControlProblem(
    F, (y**2 - 1) ** 2 / 2 * dx(INCLUSION), state=y, control=u, bcs=bc, alpha=ALPHA,
    control_bounds=(-10, 60)))
found = {}
_, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="compressed")
for panel, start in zip(axes, (10, -10, 0), strict=True):
    objective(start)
    found[start] = solver.solve()
    plot_field(found[start].state, axes=panel, limit=1.2)
    panel.set_title(f"from $u$ = {start}: objective {found[start].objective:.5f}")
    print(f"from u = {start}: objective {found[start].objective:.6f}")
plt.show()
