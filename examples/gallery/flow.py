"""Navier–Stokes: which few forces remove the eddy behind a step?"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import div, dx, grad, inner
from firedrake.pyplot import tricontour

from fd_bddc import SemismoothNewton, VariationalControlProblem
from fd_bddc.pyplot import plot_field

# A channel, less the step [0, 1] × [0, ½]. Submesh gives the new wall the next free marker.
INLET, OUTLET, FLOOR, CEILING, STEP = 1, 2, 3, 4, 5
channel = fd.RectangleMesh(64, 16, 4, 1)
x = fd.SpatialCoordinate(channel)
fluid = fd.Function(fd.FunctionSpace(channel, "DG", 0))
fluid.interpolate(fd.conditional(fd.And(x[0] < 1, x[1] < 0.5), 0, 1))
mesh = fd.Submesh(fd.RelabeledMesh(channel, [fluid], [1]), 2, 1)

Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
z, u = fd.Function(Z), fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
(w, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
height = fd.SpatialCoordinate(mesh)[1]
bcs = [fd.DirichletBC(Z.sub(0), fd.as_vector([16 * (height - 0.5) * (1 - height), 0]), INLET),
       fd.DirichletBC(Z.sub(0), 0, (FLOOR, CEILING, STEP))]
# The outlet has no condition, so it sets the pressure's level, and no nullspace is needed.
stokes = (0.005 * inner(grad(w), grad(v)) - p * div(v) - div(w) * q - inner(u, v)) * dx
F = stokes + inner(grad(w) * w, v) * dx

# The target is the creeping flow, which follows the wall. The first guess is the flow with u = 0.
fd.solve(stokes == 0, z, bcs)
creeping = z.sub(0).copy(deepcopy=True)
fd.solve(F == 0, z, bcs)
problem = VariationalControlProblem(F, inner(w - creeping, w - creeping) / 2 * dx, state=z,
                                    control=u, bcs=bcs, alpha=5e-2, beta=2e-2,
                                    control_bounds=(-1, 1))
solution = SemismoothNewton(problem).solve()
print(solution)


def stream_function(velocity):
    """It is zero on the lower wall, and negative in the eddy."""
    V = fd.FunctionSpace(mesh, "CG", 2)
    psi, phi = fd.Function(V), fd.TestFunction(V)
    fd.solve(inner(fd.curl(psi) - velocity, fd.curl(phi)) * dx == 0, psi,
             fd.DirichletBC(V, 0, (FLOOR, STEP)))
    return psi


before, after = (stream_function(state.sub(0)) for state in (z, solution.state))
_, axes = plt.subplots(3, figsize=(8, 6), layout="constrained")
for panel, psi, title in zip(axes, (before, after), ("without", "with"), strict=False):
    tricontour(psi, levels=np.linspace(0.005, 0.328, 12), colors="tab:blue", axes=panel)
    tricontour(psi, levels=[-0.014, -0.008, -0.002], colors="tab:red", linestyles="solid",
               axes=panel)
    panel.set(title=f"streamlines {title} forces", aspect="equal")
plot_field(solution.control, axes=axes[2])
axes[2].set_title("force $u$")
for panel in axes:
    panel.fill([0, 1, 1, 0], [0, 0, 0.5, 0.5], color="0.7")
plt.savefig("flow.png", dpi=80)
print("Saved flow.png")
