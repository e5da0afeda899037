"""GMRES counts on unstructured meshes, in 3D and with jumps: ``python -m benchmarks.robustness``.

Each count is given for default options, and for a fixed tolerance of 1e-10.
"""

from statistics import mean

import firedrake as fd
import numpy as np
from scipy import sparse

from benchmarks.report import header
from examples.meshes import plate
from examples.paper_problems import distributed
from fd_bddc import ControlProblem, SemismoothNewton
from fd_bddc.diagnostics import Decomposition

#: A problem, and the appctx of its solver.
Setting = tuple[ControlProblem, dict[str, fd.Function] | None]


def checkerboard(squares: int) -> Setting:
    """A conductivity that jumps by 1e6 between the squares of a board, with so many a side."""
    mesh = fd.UnitSquareMesh(128, 128)
    x, y = fd.SpatialCoordinate(mesh) * squares * np.pi
    kappa = fd.conditional(fd.sin(x) * fd.sin(y) > 0, 1e6, 1)
    return distributed(mesh, beta=0,
                       kappa=fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(kappa)), None


def with_scotch(mesh: fd.MeshGeometry, cells_each: int) -> Setting:
    """The problem, and Scotch's partition of its mesh through PETSc."""
    cells, pairs = mesh.cell_set.size, mesh.interior_facets.facet_cell.reshape(-1, 2)
    graph = sparse.csr_array((np.ones(pairs.size), (pairs.ravel(), pairs[:, ::-1].ravel())))
    options = fd.PETSc.Options()
    options["mat_partitioning_type"] = "ptscotch"
    options["mat_partitioning_nparts"] = round(cells / cells_each)
    method, parts = fd.PETSc.MatPartitioning().create(), fd.PETSc.IS().createGeneral([0])
    adjacency = fd.PETSc.Mat().createAIJ(graph.shape, csr=(graph.indptr, graph.indices, graph.data))
    method.setAdjacency(adjacency)  # PETSc takes no reference to it.
    method.setFromOptions()
    method.apply(parts)
    labels = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    labels.dat.data[labels.cell_node_map().values[:, 0]] = parts.indices
    return distributed(mesh), {"fd_bddc_partition": labels}


ROWS = {
    "disk": lambda: (distributed(fd.UnitDiskMesh(5)), None),
    "finer disk": lambda: (distributed(fd.UnitDiskMesh(7)), None),
    "finer disk, Scotch": lambda: with_scotch(fd.UnitDiskMesh(7), 512),
    "plate with a hole": lambda: (distributed(plate(40)), None),
    "finer plate": lambda: (distributed(plate(160)), None),
    "finer plate, Scotch": lambda: with_scotch(plate(160), 512),
    "cube": lambda: (distributed(fd.UnitCubeMesh(18, 18, 18)), None),
    "finer cube": lambda: (distributed(fd.UnitCubeMesh(36, 36, 36)), None),
    "ball": lambda: (distributed(fd.UnitBallMesh(4)), None),
    "ball, Scotch": lambda: with_scotch(fd.UnitBallMesh(4), 1296),
    "square": lambda: (distributed(fd.UnitSquareMesh(128, 128), beta=0), None),
    "jumps of 1e6 between subdomains": lambda: checkerboard(8),
    "jumps of 1e6 through subdomains": lambda: checkerboard(11),
}


def main() -> None:
    print(header("mesh", "subdomains", "interface unknowns", "default: mean", "most",
                 "1e-10: mean", "most"))
    for name, make in ROWS.items():
        (problem, appctx), columns = make(), []
        for parameters in {}, {"fd_bddc_ksp_rtol": 1e-10}:
            solver = SemismoothNewton(problem, parameters, appctx=appctx)
            counts = [step.linear_iterations for step in solver.solve().history]
            columns.append(f"{mean(counts):.1f} | {max(counts)}")
        whole = Decomposition(solver)
        print(f"| {name} | {len(whole)} | {len(whole.interface)} | {' | '.join(columns)} |",
              flush=True)


if __name__ == "__main__":
    main()
