"""Solve the paper's first experiment, print Newton's history, and draw the solution."""

import argparse

from firedrake import (
    DirichletBC,
    FunctionSpace,
    PETSc,
    SpatialCoordinate,
    UnitSquareMesh,
    exp,
    pi,
    sin,
)

from fd_bddc import ControlProblem, SemismoothNewton
from fd_bddc.pyplot import plot_solution

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=512, help="cells a side")
parser.add_argument("--output", default="experiment1.png", help="the picture's file")
arguments = parser.parse_args()
PETSc.Options()["options_left"] = False  # PETSc reads the command line too.

PETSc.Sys.Print("Making the mesh. A first run also compiles kernels, for about half a minute.")
mesh = UnitSquareMesh(arguments.cells, arguments.cells)
V = FunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)
problem = ControlProblem(
    V, target=sin(2 * pi * x) * sin(2 * pi * y) * exp(2 * x) / 6, alpha=1e-4, beta=1.8e-3,
    control_bounds=(-30, 30), bcs=DirichletBC(V, 0, "on_boundary"))
solution = SemismoothNewton(problem, {"snes_monitor": None}).solve()
PETSc.Sys.Print(solution)

if mesh.comm.size == 1:
    plot_solution(solution)[0].figure.savefig(arguments.output, dpi=110)
    print(f"Saved {arguments.output}")
else:
    PETSc.Sys.Print("The picture is drawn on one rank only.")
