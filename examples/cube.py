"""A sparse control in three dimensions, written for ParaView. It also runs under mpiexec."""

from firedrake import PETSc, UnitCubeMesh
from paper_problems import distributed

from fd_bddc import SemismoothNewton

problem = distributed(UnitCubeMesh(16, 16, 16), alpha=1e-4, beta=1e-3)
solution = SemismoothNewton(problem, {"snes_monitor": None}).solve()
PETSc.Sys.Print(solution)
try:
    solution.write_vtk("results/cube.pvd")
    PETSc.Sys.Print("Saved results/cube.pvd")
except ModuleNotFoundError as missing:
    PETSc.Sys.Print(missing)
