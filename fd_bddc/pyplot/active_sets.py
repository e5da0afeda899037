"""The active sets of the control and the state."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from fd_bddc.common.arrays import Floats
from fd_bddc.pyplot.arguments import require_drawable, require_solution
from fd_bddc.pyplot.canvas import (
    draw_borders,
    given_or_new,
    legend_beside,
    paint_band,
    paint_classes,
    panels,
)
from fd_bddc.pyplot.geometry import components, corners, in_cells, is_interval, mesh_of
from fd_bddc.pyplot.pieces import Pieces
from fd_bddc.pyplot.raster import rasterise
from fd_bddc.solutions.solution import Solution

# The colours follow the control's own: dark at the bounds, and grey at zero.
_CONTROL_SETS = {"upper": ("$u = u_b$", "#B2182B"), "positive": ("$u > 0$, free", "#F4A582"),
                 "zero": ("$u = 0$", "#D9D9D9"), "negative": ("$u < 0$, free", "#92C5DE"),
                 "lower": ("$u = u_a$", "#2166AC")}
# The labels under a penalty and under an exact bound, and the hatching.
_STATE_SETS = {"state_upper": ("$y > y_b$", "$y = y_b$", "////"),
               "state_lower": ("$y < y_a$", "$y = y_a$", "....")}
# Thin, and of a hue that no set of the control has. A small set is nearly all
# outline, so heavy black lines would merge into a blot.
_PEN: dict[str, Any] = {"edgecolor": "#00A651", "linewidth": 0.6, "hatch_linewidth": 0.6,
                        "antialiased": True}


def plot_active_sets(solution: Solution, *, axes: Axes | Sequence[Axes] | None = None,
                     component: int | None = None, legend: bool = True) -> list[Artist]:
    """Colour the control's five sets where it acts, and hatch the state's two.

    Wherever the control is zero it has the one colour of "u = 0", even if zero is a bound.

    Parameters
    ----------
    component
        Each component of a vector control has its own sets. By default all are drawn, and `axes`
        are then as many. They count from zero, as in ``.sub``.
    legend
        Whether to name the sets that are not empty.

    Returns
    -------
    The control's image, or its lines on the boundary, and then the state's hatched regions.
    For several components, these follow one another.
    """
    require_solution(solution)
    require_drawable(mesh := mesh_of(solution.state))
    count = len(components(solution.control))
    if component is None and count > 1:
        if isinstance(axes, Axes):
            raise ValueError(f"axes is one Axes, but the control has {count} components. Give "
                             f"{count} axes, or choose one with component=0.")
        return [artist for i, panel in enumerate(panels(axes, set_titles(solution), mesh))
                for artist in _draw(solution, i, panel, legend)]
    if component not in (None, *range(count)):
        raise ValueError(f"component = {component!r} does not exist. Give one from 0 to "
                         f"{count - 1}, or None.")
    return _draw(solution, component or 0, given_or_new(axes), legend)


def set_titles(solution: Solution) -> list[str]:
    """A title for the sets of each component of the control."""
    count = len(components(solution.control))
    return ["active sets"] if count == 1 else [
        f"active sets of $u_{{{i + 1}}}$" for i in range(count)]


def _draw(solution: Solution, component: int, axes: Axes, legend: bool) -> list[Artist]:
    mesh, control_mesh = mesh_of(solution.state), mesh_of(solution.control)
    classes = _classes(solution, component)
    handles = [Patch(facecolor=colour, label=label) for number, (label, colour)
               in enumerate(_CONTROL_SETS.values()) if number in classes]
    artists = [paint_classes(axes, control_mesh, classes,
                             [colour for _, colour in _CONTROL_SETS.values()])]
    for name, (beyond, held, hatch) in _STATE_SETS.items():
        if solution.active_sets[name].dat.data_ro.any():
            artists.append(_hatch(axes, solution.active_sets[name], hatch))
            handles.append(Patch(fill=False, hatch=hatch, **_PEN,
                                 label=beyond if solution.state_violation else held))
    draw_borders(axes, mesh)
    if control_mesh is not mesh:
        # Make room for the thick lines.
        axes.use_sticky_edges = False
        axes.autoscale()
    if legend:
        legend_beside(axes, handles)
    return artists


def _classes(solution: Solution, component: int) -> Floats:
    """Each cell's place in _CONTROL_SETS, or NaN where no control acts."""
    def values(function: fd.Function) -> Floats:
        return in_cells(components(function)[component])[:, 0]

    inside = [values(solution.active_sets[name]) > 0 for name in _CONTROL_SETS]
    # A control is also zero at a bound of zero, and where it has no effect on the state.
    vanishes = np.any(inside, axis=0) & (values(solution.control) == 0)
    return np.select([vanishes, *inside],
                     [list(_CONTROL_SETS).index("zero"), *range(len(inside))], np.nan)


def _hatch(axes: Axes, indicator: fd.Function, hatch: str) -> Artist:
    """Hatch a set of vertices, up to halfway to their neighbours."""
    points, inside = corners(mesh := mesh_of(indicator)), in_cells(indicator)
    if is_interval(mesh):
        x = points[..., 0]
        spans = np.where(inside, x, x.mean(axis=1, keepdims=True))[inside.any(axis=1)]
        return paint_band(axes, spans, facecolor="none", hatch=hatch, **_PEN)
    raster = rasterise(Pieces(points, inside))
    region = axes.contourf(raster.pixels, [0.5, 2], extent=raster.extent, origin="lower",
                           colors="none", hatches=[hatch])
    region.set(**_PEN, zorder=4)
    return region
