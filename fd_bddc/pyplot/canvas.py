"""What the pictures share: axes, colours, painted cells, outlines and legends."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.image import AxesImage
from matplotlib.legend import Legend

from fd_bddc._firedrake import Mesh
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.problems.datum import describe
from fd_bddc.pyplot.arguments import listed_axes
from fd_bddc.pyplot.geometry import borders, corners, is_interval
from fd_bddc.pyplot.pieces import Pieces
from fd_bddc.pyplot.raster import rasterise

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION = "#0072B2", "#D55E00"
_SERIES = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LONG = 2.5  # The panels of a mesh whose width is this multiple of its height go in a column.
#: Draws on the axes that it is given, and returns its artists.
Drawing = Callable[[Axes], list[Artist]]


def given_or_new(axes: object) -> Axes:
    if axes is None:
        return plt.subplots(layout="compressed")[1]
    if not isinstance(axes, Axes):
        raise ValueError(f"axes = {describe(axes)} is not one Axes. Give one of those that "
                         "plt.subplots returns, or None.")
    return axes


def panels(given: Axes | Sequence[Axes] | None, titles: Sequence[str], mesh: Mesh) -> list[Axes]:
    """Axes with these titles: the given ones, or those of a new figure that suits the mesh."""
    if given is None:
        count, sides = len(titles), np.ptp(corners(mesh), axis=(0, 1))
        if not is_interval(mesh) and sides[0] >= _LONG * sides[1]:
            columns, width, height = 1, 10.0, 0.8 + 8 * sides[1] / sides[0]
        else:
            columns, width, height = 2 if count == 4 else min(count, 3), 12.5 / 3, 3.6
        rows = -(-count // columns)
        figure = plt.figure(figsize=(columns * width, rows * height), layout="compressed")
        given = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    axes = listed_axes(given, titles)
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title)
    return axes


def draw_panels(given: Axes | Sequence[Axes] | None, drawings: Mapping[str, Drawing],
                mesh: Mesh) -> list[Artist]:
    """Put each drawing on its own axes, under its title, and return all their artists."""
    axes = panels(given, list(drawings), mesh)
    return [artist for draw, panel in zip(drawings.values(), axes, strict=True)
            for artist in draw(panel)]


def next_colour(used: int) -> str:
    """The colour for a series of data, on axes that already hold `used` of them."""
    return _SERIES[used % len(_SERIES)]


def paint(axes: Axes, pieces: Pieces, **kwargs: Any) -> AxesImage | LineCollection:
    """Colour a region of the plane as an image, or a curve as thick lines."""
    axes.set_aspect("equal")
    if pieces.points.shape[1] == 2:
        # Antialiasing would leave seams between cells, and fade those shorter than a pixel.
        style: dict[str, Any] = {"linewidth": 7, "antialiased": False, "snap": False, "zorder": 3,
                                 **kwargs}
        lines = LineCollection(list(pieces.points), array=pieces.values.mean(axis=1), **style)
        axes.add_collection(lines)
        axes.autoscale_view()
        return lines
    raster = rasterise(pieces)
    return axes.imshow(raster.pixels, origin="lower", extent=raster.extent, **kwargs)


def paint_band(axes: Axes, spans: Floats, **kwargs: Any) -> PolyCollection:
    """Fill the band of height one above each (start, end) on a line."""
    outlines = np.stack(np.broadcast_arrays(spans[:, [0, 1, 1, 0]], [0, 0, 1, 1]), axis=-1)
    band = PolyCollection(list(outlines), **kwargs)
    band.set_linewidth(0)
    axes.add_collection(band)
    axes.set(ylim=(0, 1), yticks=[], xmargin=0)
    return band


def paint_classes(axes: Axes, points: Floats, classes: Floats, colours: Sequence[str]) -> Artist:
    """Give each piece, whose corners are `points`, the colour with its number, and none for NaN."""
    style: dict[str, Any] = {"cmap": ListedColormap(list(colours)),
                             "clim": (-0.5, len(colours) - 0.5)}
    _, corner_count, dimension = points.shape
    if dimension == 1:
        return paint_band(axes, points[..., 0], array=classes, antialiased=False, **style)
    if corner_count > 2:
        # Blend colours and not numbers, or a third class would appear between two others.
        style["interpolation_stage"] = "rgba"
    return paint(axes, Pieces(points, classes[:, None]), **style)


def draw_borders(axes: Axes, mesh: Mesh, labels: Indices | None = None,
                 **kwargs: Any) -> LineCollection:
    """Draw the mesh's boundary or, given each cell's label, the sides between labels."""
    style: dict[str, Any] = {"color": "black", "linewidth": 0.8, "capstyle": "round", **kwargs}
    if is_interval(mesh):
        return axes.vlines(borders(mesh, labels)[:, 0, 0], 0, 1,
                           transform=axes.get_xaxis_transform(), **style)
    lines = LineCollection(list(borders(mesh, labels)), **style)
    axes.add_collection(lines)
    return lines


def legend_beside(axes: Axes, handles: Sequence[Artist]) -> Legend:
    return axes.legend(handles=handles, loc="center left", bbox_to_anchor=(1.02, 0.5),
                       frameon=False, fontsize="small")
