"""GMRES counts in the Newton steps of flow control: ``python -m benchmarks.flow_counts``.

Bounded, sparse forces calm the flow in a driven cavity. Every linear solve goes to 1e-8.
"""

from statistics import mean

import firedrake as fd
from firedrake import div, dx, grad, inner
from firedrake.mesh import MeshGeometry

from benchmarks.cases import Case
from benchmarks.gmsh_files import mesh_file
from benchmarks.report import header
from examples.meshes import strip
from fd_bddc import SemismoothNewton, Solution, VariationalControlProblem

# Naming the preconditioner keeps Newton from falling back to MUMPS.
PARAMETERS = {"pc_type": "python", "fd_bddc_ksp_rtol": 1e-8, "fd_bddc_ksp_max_it": 300}
MESHES = {"grid, 32²": lambda: fd.UnitSquareMesh(32, 32),
          "grid, 128²": lambda: fd.UnitSquareMesh(128, 128),
          "unstructured, h = 1/32": lambda: strip(32, 1, []),
          "unstructured, h = 1/128": lambda: strip(128, 1, []),
          "3D block, h = 1/10": lambda: fd.Mesh(str(mesh_file(Case("block", 10, None, ()))))}
REYNOLDS = (10, 100, 300, 1000, 3000)


def cavity(mesh: MeshGeometry, reynolds: fd.Constant | None = None) -> VariationalControlProblem:
    """The lid moves at a speed of up to 1. With no Reynolds number the flow is Stokes's."""
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z, u = fd.Function(Z), fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    (w, p), (v, q), x = fd.split(z), fd.TestFunctions(Z), fd.SpatialCoordinate(mesh)
    F = inner(grad(w), grad(v)) - p * div(v) - div(w) * q - inner(u, v)
    if reynolds is not None:
        F += reynolds * inner(grad(w) * w, v)
    speed = fd.conditional(x[1] > 1 - 1e-9, 1, 0)
    for along in range(0, len(x), 2):
        speed *= (4 * x[along] * (1 - x[along])) ** 2
    constant = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    return VariationalControlProblem(
        F * dx, inner(w, w) / 2 * dx, state=z, control=u, alpha=1e-6, beta=1e-5,
        control_bounds=(-80, 80), nullspace=fd.MixedVectorSpaceBasis(Z, [Z.sub(0), constant]),
        bcs=fd.DirichletBC(Z.sub(0), speed * fd.unit_vector(0, len(x)), "on_boundary"))


def counts(solution: Solution) -> str:
    """The table's columns for one solution.

    A Newton step has one linear solve. An interior-point step has several, and the history holds
    only the sum of their iterations.
    """
    newton = [step.linear_iterations for step in solution.history if step.method == "newton"]
    interior = [step.linear_iterations for step in solution.history if step.method != "newton"]
    each = f"{mean(newton):.0f} | {max(newton)}" if newton else "|"
    return f"{len(newton)} | {each} | {len(interior)} | {sum(interior)}"


def main() -> None:
    columns = ("Newton steps", "iterations in one: mean", "most", "interior-point steps",
               "iterations in all of those")
    print(header("mesh", "unknowns", *columns))
    for name, make in MESHES.items():
        solution = SemismoothNewton(cavity(make()), PARAMETERS).solve()
        print(f"| {name} | {2 * solution.state.function_space().dim():,} | {counts(solution)} |",
              flush=True)

    print("\n" + header("Reynolds number", *columns))
    reynolds, previous = fd.Constant(0), None
    solver = SemismoothNewton(cavity(strip(48, 1, []), reynolds), PARAMETERS)
    for value in REYNOLDS:
        reynolds.assign(value)
        try:
            previous = solver.solve(previous)
        except fd.ConvergenceError as error:
            print(f"| {value} | {error} | | | | |")
            break
        print(f"| {value} | {counts(previous)} |", flush=True)


if __name__ == "__main__":
    main()
