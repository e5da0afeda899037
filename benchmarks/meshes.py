"""A case's meshes in Firedrake."""

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

from benchmarks.cases import Case
from benchmarks.gmsh_files import mesh_file


def build(case: Case, hierarchy: bool) -> list[MeshGeometry]:
    """The case's meshes, with the finest last.

    Gmsh's meshes are refined for every solver alike. A grid is only refined if a `hierarchy` is
    asked for, and is else made directly, as its user would.
    """
    if not case.on_grid:
        # The launcher has made the file already, so ranks only look it up.
        coarse = fd.Mesh(str(mesh_file(case)))
        return list(fd.MeshHierarchy(coarse, case.refinements)) if case.coarsest else [coarse]

    def grid(n: float) -> MeshGeometry:
        make = fd.UnitSquareMesh if case.dimension == 2 else fd.UnitCubeMesh
        return make(*[int(n)] * case.dimension)

    sizes = [(case.coarsest or case.n) * 2 ** level for level in range(case.refinements + 1)]
    if hierarchy:
        meshes = list(fd.MeshHierarchy(grid(sizes[0]), case.refinements))
    else:
        sizes = sizes if case.experiment == 3 else [case.n]
        meshes = [grid(n) for n in sizes]
    if case.jittered:
        jitter(meshes[-1], sizes[-1])
    return meshes


def jitter(mesh: MeshGeometry, n: float) -> None:
    """Move each inner vertex by up to a fifth of h along each axis."""
    x = mesh.coordinates.dat.data
    inner = ((x > 0) & (x < 1)).all(axis=1)
    # A hash of the position, so that meshes numbered differently are moved alike.
    noise = np.sin(np.round(x[inner] * n) @ [[12.9898, 39.3468], [78.233, 11.135]]) * 43758.5453
    x[inner] += 0.4 * (noise % 1 - 0.5) / n
