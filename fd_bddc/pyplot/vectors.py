"""A vector field of the plane: its length in colour, and its direction by arrows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.image import AxesImage

from fd_bddc.common.arrays import Floats
from fd_bddc.pyplot.canvas import paint
from fd_bddc.pyplot.pieces import Pieces
from fd_bddc.pyplot.raster import Raster, rasterise
from fd_bddc.pyplot.scale import extremes, scale_ends

# White for the shortest, as for a scalar, and nowhere too dark for black arrows.
_LENGTHS = ListedColormap(colormaps["Oranges"](np.linspace(0, 0.75, 256)), "lengths")
_ARROWS = 18  # Along the side of a square of the picture's area.
_SHORTEST = 0.02  # As a share of the longest arrow. Shorter ones would be dots.


def paint_vectors(axes: Axes, pieces: Sequence[Pieces], limit: float | None,
                  **kwargs: Any) -> AxesImage | LineCollection:
    """Draw a vector field from the pieces of its two components.

    The arrow of a vector whose length is `limit` or more nearly reaches the next arrow.
    """
    (points, first), (_, second) = pieces
    longest = extremes(np.hypot(first, second))[1]
    # No vector is shorter than this, not even between the vertices.
    shortest = np.hypot(*(np.clip(0, *extremes(values)) for values in (first, second)))
    ends = (0, limit or 1.0) if limit or not longest else scale_ends(shortest, longest)
    limit = limit or longest or 1.0
    style = {"cmap": _LENGTHS, "clim": ends} | kwargs
    artist = paint(axes, Pieces(points, np.hypot(first, second)), **style)
    if isinstance(artist, AxesImage):
        rasters = [rasterise(component) for component in pieces]
        places, vectors, spacing = _on_grid(rasters)
        # The length of an interpolant, which vanishes where the vector turns round.
        artist.set_data(np.hypot(*(raster.pixels for raster in rasters)))
    else:
        places, vectors, spacing = _along_curve(pieces)
    lengths = np.hypot(*vectors.T)
    shown = lengths > _SHORTEST * limit
    if shown.any():
        arrows = vectors[shown] * (0.9 * spacing / np.maximum(lengths[shown], limit))[:, None]
        axes.quiver(*places[shown].T, *arrows.T, angles="xy", scale_units="xy", scale=1,
                    units="xy", width=spacing / 14, headwidth=4, minlength=0, zorder=4,
                    pivot="middle" if isinstance(artist, AxesImage) else "tail", clip_on=False,
                    in_layout=False)
    return artist


def _on_grid(rasters: Sequence[Raster]) -> tuple[Floats, Floats, float]:
    """Evenly spaced points, the vectors there or NaN outside the mesh, and the spacing."""
    pixels = np.stack([raster.pixels for raster in rasters], axis=-1).swapaxes(0, 1)
    low, high = np.reshape(rasters[0].extent, (2, 2)).T
    sides, shape = high - low, np.array(pixels.shape[:2])
    spacing = max(np.sqrt(sides.prod()) / _ARROWS, sides.max() / (3 * _ARROWS))
    counts = np.maximum(np.rint(sides / spacing), 1).astype(int)
    chosen = ((np.indices(counts).reshape(2, -1).T + 0.5) / counts * shape).astype(int)
    return low + (chosen + 0.5) / shape * sides, pixels[tuple(chosen.T)], spacing


def _along_curve(pieces: Sequence[Pieces]) -> tuple[Floats, Floats, float]:
    """As `_on_grid`, for one segment in each square of a grid that the curve meets."""
    points = pieces[0].points
    size = float(np.ptp(points, axis=(0, 1)).max())
    middles = points.mean(axis=1)
    _, chosen = np.unique(np.rint(middles * (_ARROWS / size)), axis=0, return_index=True)
    vectors = np.column_stack([component.values.mean(axis=1) for component in pieces])
    return middles[chosen], vectors[chosen], 2 * size / _ARROWS
