"""A scalar or vector field."""

from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from fd_bddc.problems.datum import describe
from fd_bddc.pyplot.arguments import require_drawable
from fd_bddc.pyplot.canvas import draw_borders, given_or_new, next_colour, paint
from fd_bddc.pyplot.geometry import components, is_curve, is_interval, mesh_of
from fd_bddc.pyplot.pieces import Pieces, pieces_of
from fd_bddc.pyplot.scale import extremes, scale_ends, signed_colours
from fd_bddc.pyplot.vectors import paint_vectors
from fd_bddc.solutions.controls import is_real
from fd_bddc.solutions.frames import Frames
from fd_bddc.solutions.solution import Solution


def plot_field(function: fd.Function, *, axes: Axes | None = None, limit: float | None = None,
               colorbar: bool = True, **kwargs: Any) -> AxesImage | LineCollection | Line2D:
    """Draw a scalar Function, or a vector field of the plane.

    A scalar is blue where it is negative and red where positive. If it has both signs, the scale
    is centred on zero, which is white. If not, the scale spans the field's own values, with white
    at the one nearest to zero. On an interval a scalar is drawn as a graph. A vector's length is
    shown in colour, and its direction by arrows.

    Parameters
    ----------
    function
        Of any degree, on a mesh or its boundary.
    limit
        Fixes the scale, whatever the field: from ``-limit`` to ``limit``, or for a vector's length
        from zero.
    colorbar
        Whether to put a colour bar beside the axes.
    kwargs
        For the artist, such as ``cmap``, or ``clim=(300, 350)`` for any other fixed scale.

    Returns
    -------
    An image; thick lines for a Function on a boundary; or a line for one on an interval.
    """
    _check(function, limit)
    mesh, axes, pieces = mesh_of(function), given_or_new(axes), pieces_of(function)
    if is_interval(mesh):
        return _graph(axes, pieces[0], limit, **kwargs)
    if function.ufl_shape:
        artist = paint_vectors(axes, pieces, limit, **kwargs)
    else:
        artist = _paint_scalar(axes, pieces[0], limit, **kwargs)
    if not is_curve(mesh):
        draw_borders(axes, mesh)
    if colorbar:
        bar = axes.figure.colorbar(artist, cax=axes.inset_axes((1.04, 0, _bar_width(axes), 1)))
        bar.ax.yaxis.set_offset_position("left")  # A label such as +3e2 then clears the title.
    return artist


def is_plane_vector(function: fd.Function) -> bool:
    return function.ufl_shape == (2,) and mesh_of(function).geometric_dimension == 2


def panel_parts(function: fd.Function, arrows: bool) -> list[fd.Function]:
    """The parts of a function that take one panel each."""
    return [part for field in function.subfunctions
            for part in ([field] if arrows and is_plane_vector(field) else components(field))]


def state_titles(count: int) -> list[str]:
    """The titles for a state that has so many `panel_parts`."""
    return ["state $y$"] if count == 1 else [f"state $y_{{{i + 1}}}$" for i in range(count)]


def _check(function: fd.Function, limit: float | None) -> None:
    if isinstance(function, Solution):
        raise ValueError("function is a Solution. Give one of its fields, such as solution.state, "
                         "or use plot_solution.")
    if isinstance(function, Frames):
        raise ValueError(f"function has {len(function)} frames in time. Give one of them, such as "
                         "solution.state[-1], or use plot_snapshots(solution).")
    if isinstance(function, tuple):
        raise ValueError("function is a tuple. Give one Function, such as solution.control[0].")
    if not isinstance(function, fd.Function):
        raise ValueError(f"function = {describe(function)} is not a scalar Function, nor a vector "
                         "one. Interpolate an expression first: Function(V).interpolate(...).")
    if len(function.subfunctions) == 1 and is_real(function.function_space()):
        raise ValueError("function is in a Real space, so it is no field. Draw a solution's Real "
                         "controls with plot_real_controls(solution).")
    require_drawable(mesh_of(function))
    if len(function.subfunctions) > 1:
        raise ValueError(f"function is mixed, with {len(function.subfunctions)} fields. Choose one "
                         "with .sub(i).")
    if function.ufl_shape and not is_plane_vector(function):
        raise ValueError(f"function has the shape {function.ufl_shape}, so it is neither a scalar "
                         "nor a vector of the plane. Choose a component with .sub(i).")
    if limit is not None and not (isinstance(limit, Real) and 0 < limit < np.inf):
        raise ValueError(f"limit = {limit!r} is not a positive number. Give one, or None.")


def _paint_scalar(axes: Axes, pieces: Pieces, limit: float | None,
                  **kwargs: Any) -> AxesImage | LineCollection:
    if limit:
        kwargs.setdefault("clim", (-limit, limit))
    elif "norm" not in kwargs:
        kwargs.setdefault("clim", scale_ends(*extremes(pieces.values)))
    artist = paint(axes, pieces, **kwargs)
    if "cmap" not in kwargs:
        artist.autoscale_None()
        artist.set_cmap(signed_colours(artist))
    return artist


def _bar_width(axes: Axes) -> float:
    """The colour bar's width as a share of that of the axes, which may be long and low."""
    return 0.05 * float(np.clip(axes.get_data_ratio(), 0.3, 1))


def _graph(axes: Axes, pieces: Pieces, limit: float | None, **kwargs: Any) -> Line2D:
    """One line through the ends of all segments, from left to right."""
    x = pieces.points[..., 0]
    middles = np.broadcast_to(x.mean(axis=1, keepdims=True), x.shape)
    order = np.lexsort((x.ravel(), middles.ravel()))
    values = np.broadcast_to(pieces.values, x.shape)
    style: dict[str, Any] = {"color": next_colour(len(axes.lines)), **kwargs}
    line, = axes.plot(x.ravel()[order], values.ravel()[order], **style)
    axes.set_xmargin(0)
    if limit:
        axes.set_ylim(-limit, limit)
    return line
