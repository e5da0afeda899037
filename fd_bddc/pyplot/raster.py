"""Samples cellwise data on a grid of pixels. Matplotlib is slow with a polygon for each cell."""

from dataclasses import dataclass

import numpy as np

from fd_bddc.common.arrays import Floats, Indices, ranges
from fd_bddc.pyplot.pieces import Pieces

_PIXELS = 1024  # Along the longer side of the mesh's bounding box.
_FEWEST_PIXELS = 256  # Along the shorter.
_HALVES = [(0, 1, 3), (0, 3, 2)]  # Of a quadrilateral.


@dataclass(frozen=True)
class Raster:
    pixels: Floats
    """Rows from the bottom up, with NaN outside the mesh."""
    extent: tuple[float, float, float, float]
    """Left, right, bottom and top."""


def rasterise(pieces: Pieces) -> Raster:
    """Sample triangles or quadrilaterals at the centres of pixels."""
    points, values = pieces
    x, y = points[..., 0], points[..., 1]
    left, right, bottom, top = extent = (float(x.min()), float(x.max()), float(y.min()),
                                         float(y.max()))
    width, height = right - left, top - bottom
    columns, rows = (max(round(_PIXELS * size / max(width, height)), _FEWEST_PIXELS)
                     for size in (width, height))
    # In these units the pixels' centres are the points with integer coordinates.
    data = np.stack([(x - left) * (columns / width) - 0.5, (y - bottom) * (rows / height) - 0.5,
                     np.broadcast_to(values, x.shape)], axis=-1)
    if data.shape[1] == 4:
        data = data[:, _HALVES].reshape(-1, 3, 3)
    return Raster(_scan(data, rows, columns), extent)


def _scan(triangles: Floats, rows: int, columns: int) -> Floats:
    """Cut the triangles, whose vertices hold (x, y, value), into rows and the rows into pixels."""
    order = np.argsort(triangles[..., 1], axis=1) + 3 * np.arange(len(triangles))[:, None]
    vertices = triangles.reshape(-1, 3)
    triangle, row = _integers_between(vertices[order[:, 0], 1], vertices[order[:, 2], 1])
    low, middle, high = order[triangle].T

    def crossing(start: Indices, end: Indices) -> Floats:
        a, b = vertices.take(start, axis=0), vertices.take(end, axis=0)
        return a + ((row - a[:, 1]) / (b[:, 1] - a[:, 1]))[:, None] * (b - a)

    below = row < vertices[middle, 1]
    x0, _, value0 = crossing(low, high).T
    x1, _, value1 = crossing(np.where(below, low, middle), np.where(below, middle, high)).T
    span, column = _integers_between(np.minimum(x0, x1), np.maximum(x0, x1))
    fraction = (column - x0[span]) / (x1 - x0)[span]
    pixels = np.full((rows, columns), np.nan)
    pixels[row[span], column] = value0[span] + fraction * (value1 - value0)[span]
    return pixels


def _integers_between(low: Floats, high: Floats) -> tuple[Indices, Indices]:
    """All pairs (i, k) with low[i] ≤ k < high[i]. So cells that touch leave no gap."""
    first = np.ceil(low).astype(np.int64)
    counts = np.ceil(high).astype(np.int64) - first
    return np.repeat(np.arange(len(counts)), counts), ranges(first, counts)
