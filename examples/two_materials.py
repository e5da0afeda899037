"""A sparse control on an unstructured plate with a hole and a conducting inclusion."""

import matplotlib.pyplot as plt
from firedrake import DirichletBC, Function, FunctionSpace, SpatialCoordinate, sin
from meshes import INCLUSION, OUTER, plate

from fd_bddc import ControlProblem, SemismoothNewton
from fd_bddc.diagnostics import Decomposition
from fd_bddc.pyplot import plot_solution, plot_subdomains

mesh = plate(60)  # or Mesh("your.msh")
V = FunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)

kappa = Function(FunctionSpace(mesh, "DG", 0)).assign(1)
kappa.dat.data[kappa.cell_node_map().values[mesh.cell_subset(INCLUSION).owned_indices]] = 1e6

# The hole has no Dirichlet condition, so it is insulated.
problem = ControlProblem(
    V, target=(1 - x ** 2 - y ** 2) * (sin(4 * y) / 2 - x), alpha=1e-4, beta=5e-3, kappa=kappa,
    control_bounds=(-15, 15), bcs=DirichletBC(V, 0, OUTER))
solver = SemismoothNewton(problem)
solution = solver.solve()
decomposition = Decomposition(solver)
print(solution, decomposition, sep="\n")

figure, axes = plt.subplots(2, 2, figsize=(12, 9.5), layout="constrained")
plot_solution(solution, axes=axes.flat[:3])
plot_subdomains(decomposition, axes=axes[1, 1])
figure.savefig("two_materials.png", dpi=100, bbox_inches="tight")
print("Saved two_materials.png")
