"""Unstructured meshes for the examples, made without a mesh generator."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from firedrake import COMM_WORLD, Mesh
from scipy.spatial import Delaunay

OUTER, HOLE = 1, 2  # boundary markers
MATRIX, INCLUSION = 1, 2  # region markers


def plate(n):
    """The mesh of `write_plate`, read as any Gmsh file is."""
    with TemporaryDirectory() as folder:
        path = COMM_WORLD.bcast(f"{folder}/plate.msh")
        if COMM_WORLD.rank == 0:
            write_plate(path, n)
        COMM_WORLD.barrier()
        return Mesh(path)


def write_plate(path, n):
    """Write a Gmsh file of the unit disk with about n cells along a radius.

    The disk has a hole, and a round inclusion whose rim the mesh follows.
    """
    circles = [((0, 0), 1), ((0.4, 0), 0.2), ((-0.4, 0), 0.3)]

    def distance(x, circle):
        return np.hypot(*(x - circle[0]).T) - circle[1]

    grid = np.stack(np.meshgrid(*[np.arange(-2 * n, 2 * n + 1.0)] * 2), axis=-1).reshape(-1, 2)
    grid += np.random.default_rng(0).uniform(-0.2, 0.2, grid.shape)
    x = grid @ [[np.cos(0.3), np.sin(0.3)], [np.cos(0.3 + np.pi / 3), np.sin(0.3 + np.pi / 3)]] / n
    x = x[(distance(x, circles[0]) < 0) & (distance(x, circles[1]) > 0)
          & np.all([abs(distance(x, circle)) > 0.6 / n for circle in circles], axis=0)]
    segments = []
    for marker, (centre, radius) in zip((OUTER, HOLE, None), circles, strict=True):
        angles = np.linspace(0, 2 * np.pi, round(2 * np.pi * radius * n), endpoint=False)
        rim = len(x) + np.arange(len(angles))
        x = np.vstack([x, centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])])
        segments += [(1, marker, pair) for pair in zip(rim, np.roll(rim, 1), strict=True) if marker]

    cells = Delaunay(x).simplices
    on_rim = [abs(distance(x, circle)) < 1e-9 for circle in circles]
    cells = cells[~on_rim[1][cells].all(axis=1)]
    inside = (on_rim[2] | (distance(x, circles[2]) < 0))[cells].all(axis=1)
    elements = segments + [(2, INCLUSION if i else MATRIX, cell)
                           for i, cell in zip(inside, cells, strict=True)]
    Path(path).write_text("\n".join([
        "$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(x)),
        *(f"{i} {a:.17g} {b:.17g} 0" for i, (a, b) in enumerate(x, 1)), "$EndNodes",
        "$Elements", str(len(elements)),
        *(f"{i} {kind} 2 {marker} {marker} " + " ".join(str(v + 1) for v in vertices)
          for i, (kind, marker, vertices) in enumerate(elements, 1)), "$EndElements", ""]))
