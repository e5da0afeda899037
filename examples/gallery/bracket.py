"""Actuators hold a loaded bracket still. Which of six pads need one, and how must it push?"""

from itertools import combinations

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import div, ds, dx, grad, inner, sym

from examples.meshes import from_geo
from fd_bddc import SemismoothNewton, VariationalControlProblem

mesh = from_geo("bracket.geo")
BOLTS, EYE, PADS = 1, 2, range(11, 17)
SHEAR, LAME = 26e9, 51e9  # Pa, for aluminium
LOAD, TOLERANCE = fd.Constant((0, 150, -200)), 1e-5  # N on the eye, and m
ALPHA = 1e-6  # 1/N²

V, R = fd.VectorFunctionSpace(mesh, "CG", 2), fd.VectorFunctionSpace(mesh, "R", 0)
w, v = fd.Function(V), fd.TestFunction(V)
forces = [fd.Function(R) for _ in PADS]  # Each control is one vector, in N.


def mean(f, marker):
    return f / fd.Constant(fd.assemble(1 * ds(marker, domain=mesh))) * ds(marker)


stress = 2 * SHEAR * sym(grad(w)) + LAME * div(w) * fd.Identity(3)
F = inner(stress, grad(v)) * dx - mean(inner(LOAD, v), EYE)
for force, pad in zip(forces, PADS, strict=True):
    F -= mean(inner(force, v), pad)
bolted = fd.DirichletBC(V, 0, BOLTS)

# With "groups", β is the price of a force's length, so a pad is used or left free as a whole.
volume, beta = fd.assemble(1 * dx(mesh)), fd.Constant(0)
J = inner(w, w) / (2 * volume * TOLERANCE ** 2) * dx
problem = VariationalControlProblem(F, J, state=w, control=forces, bcs=bolted, alpha=ALPHA,
                                    beta=beta, sparsity="groups")
beta.assign(2e-3 * problem.largest_beta())
solution = SemismoothNewton(problem).solve()
newtons = np.array([force.dat.data_ro.ravel() for force in solution.control])
print(solution)

# solution.write_vtk would do for ParaView. Matplotlib needs the faces that only one cell has.
P1 = fd.FunctionSpace(mesh, "CG", 1)
faces = np.sort(P1.cell_node_list[:, list(combinations(range(4), 3))]).reshape(-1, 3)
faces, counts = np.unique(faces, axis=0, return_counts=True)
faces = faces[counts == 1]
unaided = problem.state_for(0)
figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained",
                            subplot_kw={"projection": "3d", "computed_zorder": False})
for panel, state, title in zip(axes, (unaided, solution.state), ("without", "with"), strict=True):
    length = fd.Function(P1).interpolate(fd.sqrt(inner(state, state))).dat.data_ro
    surface = panel.plot_trisurf(*mesh.coordinates.dat.data_ro.T, triangles=faces, cmap="YlOrRd",
                                 edgecolor="grey", linewidth=0.2)
    surface.set_array(length[faces].mean(axis=1))
    surface.set_clim(0, length.max())
    figure.colorbar(surface, shrink=0.8)
    panel.set_title(f"displacement (m) {title} actuators")
    panel.set_box_aspect((14, 8, 6), zoom=1.1)
    panel.view_init(elev=35, azim=-25)
    panel.set_axis_off()
    panel.quiver(0.126, 0.022, 0.01, *LOAD.values() / 5e3, pivot="tip", arrow_length_ratio=0.15)
for pad, force in zip(PADS, newtons, strict=True):
    centre = [fd.assemble(mean(x, pad)) for x in fd.SpatialCoordinate(mesh)]
    axes[1].plot(*centre, "ko", fillstyle="full" if force.any() else "none")
    axes[1].quiver(*centre, *force / 5e3, color="black", arrow_length_ratio=0.15)
plt.savefig("bracket.png", dpi=80)
print("Saved bracket.png")
