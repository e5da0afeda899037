"""A signed scalar field."""

from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.image import AxesImage

from fd_bddc.pyplot.canvas import draw_borders, given_or_new, paint
from fd_bddc.pyplot.geometry import in_cells, is_curve, require_drawable


def plot_field(function: Any, *, axes: Axes | None = None, limit: float | None = None,
               colorbar: bool = True, **kwargs: Any) -> AxesImage | LineCollection:
    """Draw a scalar Function: blue where it is negative, white at zero and red where positive.

    Parameters
    ----------
    function
        P0 and P1 are drawn exactly, and other elements through their values at the vertices.
    limit
        The colours run from −limit to limit. By default it is the largest absolute value.
    colorbar
        Whether to put a colour bar beside the axes.
    kwargs
        For the artist, such as ``cmap``.

    Returns
    -------
    An image or, for a Function on a boundary, thick lines.
    """
    if not isinstance(function, fd.Function) or function.ufl_shape:
        raise ValueError(f"function = {function!r} is not a scalar Function. Interpolate an "
                         "expression first, and choose a component with .sub(i).")
    if limit is not None and not 0 < limit < np.inf:
        raise ValueError(f"limit = {limit!r} is not a positive number. Give one, or None.")
    mesh = function.function_space().mesh()
    require_drawable(mesh)
    axes, values = given_or_new(axes), in_cells(function)
    limit = limit or float(abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    artist = paint(axes, mesh, values, **{"cmap": "RdBu_r", "clim": (-limit, limit)} | kwargs)
    if not is_curve(mesh):
        draw_borders(axes, mesh)
    if colorbar:
        axes.figure.colorbar(artist, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
    return artist
