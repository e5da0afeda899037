"""Unstructured meshes for the examples. Only `from_geo` needs a mesh generator."""

import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from firedrake import COMM_WORLD, Mesh
from scipy.spatial import Delaunay

OUTER, HOLE = 1, 2  # boundary markers of the plate
LEFT, RIGHT, BOTTOM, TOP = 3, 4, 5, 6  # those of the strip, with HOLE
MATRIX, INCLUSION = 1, 2  # region markers


def plate(n):
    """The mesh of `write_plate`, read as any Gmsh file is."""
    return _read(write_plate, n)


def strip(n, length, holes):
    """The mesh of `write_strip`, likewise."""
    return _read(write_strip, n, length, holes)


def from_geo(name, coarsening=1):
    """The mesh that the program Gmsh makes of the file `name` in geometries/.

    Its cells are `coarsening` times as wide as the file asks.
    """
    if not shutil.which("gmsh"):
        raise RuntimeError(f"Meshing {name} needs the program gmsh on the PATH. Install it with "
                           "`apt-get install gmsh`, or from https://gmsh.info.")
    return _read(_run_gmsh, Path(__file__).with_name("geometries") / name, coarsening)


def write_plate(path, n):
    """Write a Gmsh file of the unit disk with about n cells along a radius.

    The disk has a hole, and a round inclusion whose rim the mesh follows.
    """
    outer, hole, inclusion = circles = [((0, 0), 1), ((0.4, 0), 0.2), ((-0.4, 0), 0.3)]
    x = _scattered(n, 1)
    x = x[(_distance(x, outer) < 0) & (_distance(x, hole) > 0)
          & np.all([abs(_distance(x, circle)) > 0.6 / n for circle in circles], axis=0)]
    x, (outer_rim, hole_rim, _) = _with_rims(x, [_circle(n, circle) for circle in circles])
    cells = _triangles(x, [hole])
    inside = (_distance(x, inclusion) < 1e-9)[cells].all(axis=1)
    _write(path, x, [(OUTER, outer_rim), (HOLE, hole_rim)], cells,
           np.where(inside, INCLUSION, MATRIX))


def write_strip(path, n, length, holes):
    """Write a Gmsh file of [0, length] × [0, 1] with about n cells across.

    `holes` lists round holes, each as (centre, radius).
    """
    x = _scattered(n, length)
    clearances = [*x.T, *((length, 1) - x).T, *(_distance(x, hole) for hole in holes)]
    x = x[np.min(clearances, axis=0) > 0.6 / n]
    corners = np.array([(0, 0), (length, 0), (length, 1), (0, 1), (0, 0)])
    sides = [np.linspace(a, b, round(n * np.hypot(*(b - a))), endpoint=False)
             for a, b in zip(corners, corners[1:], strict=False)]
    x, (outline, *rims) = _with_rims(x, [np.vstack(sides), *(_circle(n, hole) for hole in holes)])
    pieces = np.split(outline, np.cumsum([len(side) for side in sides[:-1]]))
    cells = _triangles(x, holes)
    _write(path, x, [*zip((BOTTOM, RIGHT, TOP, LEFT), pieces, strict=True),
                     *((HOLE, rim) for rim in rims)], cells, [MATRIX] * len(cells))


def _scattered(n, radius):
    """Points about 1/n apart, which cover the disk of this radius about the origin."""
    steps = np.arange(-2 * n * radius, 2 * n * radius + 1.0)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    grid += np.random.default_rng(0).uniform(-0.2, 0.2, grid.shape)
    angles = np.array([0.3, 0.3 + np.pi / 3])
    return grid @ np.column_stack([np.cos(angles), np.sin(angles)]) / n


def _distance(x, circle):
    """Negative inside."""
    return np.hypot(*(x - circle[0]).T) - circle[1]


def _circle(n, circle):
    centre, radius = circle
    angles = np.linspace(0, 2 * np.pi, round(2 * np.pi * radius * n), endpoint=False)
    return centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def _with_rims(x, polygons):
    """The points followed by the polygons' vertices, and the segments of each polygon."""
    rims = []
    for polygon in polygons:
        numbers = len(x) + np.arange(len(polygon))
        rims.append(np.column_stack([numbers, np.roll(numbers, -1)]))
        x = np.vstack([x, polygon])
    return x, rims


def _triangles(x, holes):
    cells = Delaunay(x).simplices
    for hole in holes:
        cells = cells[~(_distance(x, hole) < 1e-9)[cells].all(axis=1)]
    return cells


def _write(path, x, boundaries, cells, regions):
    elements = [(1, marker, pair) for marker, segments in boundaries for pair in segments]
    elements += [(2, marker, cell) for marker, cell in zip(regions, cells, strict=True)]
    Path(path).write_text("\n".join([
        "$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(x)),
        *(f"{i} {a:.17g} {b:.17g} 0" for i, (a, b) in enumerate(x, 1)), "$EndNodes",
        "$Elements", str(len(elements)),
        *(f"{i} {kind} 2 {marker} {marker} " + " ".join(str(v + 1) for v in vertices)
          for i, (kind, marker, vertices) in enumerate(elements, 1)), "$EndElements", ""]))


def _run_gmsh(path, geometry, coarsening):
    process = subprocess.run(
        ["gmsh", "-3", "-v", "2", "-clscale", str(coarsening), geometry, "-o", path],
        capture_output=True, text=True)
    if process.returncode:
        raise RuntimeError(f"gmsh failed on {geometry}:\n{process.stdout}{process.stderr}")


def _read(write, *arguments):
    with TemporaryDirectory() as folder:
        path, failure = COMM_WORLD.bcast(f"{folder}/mesh.msh"), None
        if COMM_WORLD.rank == 0:
            try:
                write(path, *arguments)
            except RuntimeError as error:
                failure = error
        if failure := COMM_WORLD.bcast(failure):
            raise failure
        return Mesh(path)
