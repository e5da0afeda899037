"""Puts the cells of a boundary mesh in order along each of its connected pieces."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from fd_bddc._firedrake import Mesh
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.pyplot.geometry import corners, vertex_numbers


@dataclass(frozen=True)
class Arc:
    """Consecutive cells, each with the point at which it begins and the vector to its end."""

    cells: Indices
    points: Floats
    steps: Floats


def arcs(mesh: Mesh) -> list[Arc]:
    """The open pieces, each from its lower end, and then the closed ones, each anticlockwise from
    its lowest point. Of equally low points the leftmost counts."""
    # Entry 2c + e of these arrays leaves end e of cell c along that cell.
    vertex, points = vertex_numbers(mesh).ravel(), corners(mesh)
    steps = (points[:, ::-1] - points).reshape(-1, 2)
    points = points.reshape(-1, 2)
    leaving = defaultdict(list)
    for entry, number in enumerate(vertex):
        leaving[number].append(entry)

    x, y = np.round((points - points.min(axis=0)) / np.ptp(points, axis=0).max(), 9).T
    rightwards = steps[:, 0] / np.hypot(*steps.T)
    visited = np.zeros(len(vertex) // 2, bool)
    found = []
    for start in np.lexsort((-rightwards, x, y, np.bincount(vertex)[vertex] > 1)):
        path: list[int] = []
        choices = [start]
        while choices := [entry for entry in choices if not visited[entry // 2]]:
            path.append(entry := choices[0])
            visited[entry // 2] = True
            choices = leaving[vertex[entry ^ 1]]
        if path:
            found.append(Arc(np.array(path) // 2, points[path], steps[path]))
    return found
