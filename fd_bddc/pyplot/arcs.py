"""Puts the segments of a boundary in order along each of its connected pieces."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from fd_bddc.common.arrays import Floats, Indices


@dataclass(frozen=True)
class Arc:
    """Consecutive segments, each with the point at which it begins and the vector to its end."""

    segments: Indices
    first_ends: Indices
    """Whether each begins at its end 0 or its end 1."""
    points: Floats
    steps: Floats


def arcs(vertices: Indices, points: Floats) -> list[Arc]:
    """The connected pieces of some segments, each in order.

    The open pieces come first, each from its lower end. The closed ones follow, each anticlockwise
    from its lowest point. Of equally low points the leftmost counts.

    The arguments hold the numbers and the coordinates of each segment's two ends.
    """
    # Entry 2s + e of these arrays leaves end e of segment s along that segment.
    vertex = vertices.ravel()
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
            found.append(Arc(np.array(path) // 2, np.array(path) % 2, points[path], steps[path]))
    return found
