"""What the pictures share: axes, colours, painted cells, outlines and legends."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.image import AxesImage
from matplotlib.legend import Legend

from fd_bddc.common import Floats
from fd_bddc.pyplot.geometry import borders, in_cells, is_curve
from fd_bddc.pyplot.raster import rasterise

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION = "#0072B2", "#D55E00"
_SERIES = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def given_or_new(axes: Axes | None) -> Axes:
    return plt.subplots(layout="compressed")[1] if axes is None else axes


def next_colour(used: int) -> str:
    """The colour for a series of data, on axes that already hold `used` of them."""
    return _SERIES[used % len(_SERIES)]


def paint(axes: Axes, mesh: Any, values: Floats, **kwargs: Any) -> AxesImage | LineCollection:
    """Colour a region's cells as an image, or a curve's as thick lines."""
    axes.set_aspect("equal")
    if is_curve(mesh):
        # Antialiasing would leave seams between cells, and fade those shorter than a pixel.
        style: dict[str, Any] = {"linewidth": 7, "antialiased": False, "snap": False, "zorder": 3,
                                 **kwargs}
        lines = LineCollection(list(in_cells(mesh.coordinates)), array=values.mean(axis=1), **style)
        axes.add_collection(lines)
        axes.autoscale_view()
        return lines
    raster = rasterise(mesh, values)
    return axes.imshow(raster.pixels, origin="lower", extent=raster.extent, **kwargs)


def paint_classes(axes: Axes, mesh: Any, classes: Floats,
                  colours: Sequence[str]) -> AxesImage | LineCollection:
    """Give each cell the colour with its number, and none for NaN."""
    # Blend colours and not numbers, or a third class would appear between two others.
    blending = {} if is_curve(mesh) else {"interpolation_stage": "rgba"}
    return paint(axes, mesh, classes[:, None], cmap=ListedColormap(list(colours)),
                 clim=(-0.5, len(colours) - 0.5), **blending)


def draw_borders(axes: Axes, mesh: Any, labels: Any = None, **kwargs: Any) -> LineCollection:
    """Draw the mesh's boundary or, given each cell's label, the sides between labels."""
    style: dict[str, Any] = {"color": "black", "linewidth": 0.8, "capstyle": "round", **kwargs}
    lines = LineCollection(list(borders(mesh, labels)), **style)
    axes.add_collection(lines)
    return lines


def legend_beside(axes: Axes, handles: Sequence[Artist]) -> Legend:
    return axes.legend(handles=handles, loc="center left", bbox_to_anchor=(1.02, 0.5),
                       frameon=False, fontsize="small")
