"""The active sets of the controls and the state."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from fd_bddc.pyplot.arguments import require_drawable, require_steady
from fd_bddc.pyplot.canvas import (
    Drawing,
    draw_borders,
    draw_panels,
    given_or_new,
    legend_beside,
    paint_band,
    paint_classes,
)
from fd_bddc.pyplot.controls import Control, controls_of
from fd_bddc.pyplot.geometry import around_vertices, corner_values, corners, is_interval, mesh_of
from fd_bddc.pyplot.pieces import Pieces
from fd_bddc.pyplot.raster import rasterise
from fd_bddc.pyplot.real_controls import bars_title, draw_bars
from fd_bddc.pyplot.set_colours import COLOURS, classes_of, legend_patches
from fd_bddc.solutions.controls import each
from fd_bddc.solutions.solution import Solution

# The labels under a penalty and under an exact bound, and the hatching.
_STATE_SETS = {"state_upper": ("$y > y_b$", "$y = y_b$", "////"),
               "state_lower": ("$y < y_a$", "$y = y_a$", "....")}
# Thin, and of a hue that no set of the control has. A small set is nearly all
# outline, so heavy black lines would merge into a blot.
_PEN: dict[str, Any] = {"edgecolor": "#00A651", "linewidth": 0.6, "hatch_linewidth": 0.6,
                        "antialiased": True}


def plot_active_sets(solution: Solution, *, axes: Axes | Sequence[Axes] | None = None,
                     control: int | None = None, component: int | None = None,
                     legend: bool = True) -> list[Artist]:
    """Colour each control's five sets where it acts, and hatch the state's two.

    Wherever a control is zero it has the one colour of "u = 0", even if zero is a bound. The Real
    controls share the first axes, as coloured bars. If there is no other control, the state's sets
    take the second.

    Parameters
    ----------
    control
        A position in the problem's list of controls. By default all are drawn.
    component
        Each component of a vector control has its own sets. By default all are drawn, and `axes`
        are then as many. They count from zero, as in ``.sub``.
    legend
        Whether to name the sets that are not empty.

    Returns
    -------
    Any bars. Then a control's image, or its lines on the boundary, and the state's hatched
    regions. For several controls or components, these follow one another.
    """
    require_steady(solution, "plot_active_sets")
    require_drawable(mesh := mesh_of(solution.state))
    chosen = controls_of(solution, control)
    _check_component(chosen, component)
    drawings: dict[str, Drawing] = {}
    if numbers := [one for one in chosen if one.is_real]:
        drawings[bars_title(numbers)] = partial(draw_bars, numbers, component=component,
                                                legend=legend)
    drawings |= maps_of_sets(solution, chosen, component, legend)
    if control is None and component is None:
        drawings |= map_of_state_sets(solution, axes is None, legend)
    if len(drawings) == 1:
        return drawings.popitem()[1](given_or_new(axes))
    if isinstance(axes, Axes):
        raise ValueError(f"axes is one Axes, but {_why_several(chosen, len(drawings))}")
    return draw_panels(axes, drawings, mesh)


def _check_component(controls: Sequence[Control], component: int | None) -> None:
    if component is not None and len(controls) > 1:
        raise ValueError(f"component = {component!r} is given for {len(controls)} controls. Choose "
                         "one of them too, as with control=0.")
    if component not in (None, *range(count := controls[0].components)):
        raise ValueError(f"component = {component!r} does not exist. Give one from 0 to "
                         f"{count - 1}, or None.")


def _why_several(controls: Sequence[Control], count: int) -> str:
    if len(controls) == 1 and not controls[0].is_real:
        return (f"the control has {count} components. Give {count} axes, or choose one with "
                "component=0.")
    return (f"the sets of the controls and the state take {count}. Give {count} axes, or choose a "
            "control with control=0.")


def maps_of_sets(solution: Solution, controls: Sequence[Control], component: int | None = None,
                 legend: bool = True) -> dict[str, Drawing]:
    """By title, a drawing for each component of each control that is not Real."""
    return {("active sets" if control.position is None and control.components == 1
             else f"active sets of {control.name(i)}"):
            partial(_draw_sets, solution, control, i, legend)
            for control in controls if not control.is_real
            for i in range(control.components) if component in (None, i)}


def map_of_state_sets(solution: Solution, optional: bool,
                      legend: bool = True) -> dict[str, Drawing]:
    """A drawing of the state's sets alone, if no control has a map on which they would show.

    An `optional` one is left out if they are empty.
    """
    if not all(control.is_real for control in controls_of(solution)) or (
            optional and not _state_sets(solution)):
        return {}
    return {"active sets of the state": partial(_draw_state_sets, solution, [], legend)}


def _draw_sets(solution: Solution, control: Control, component: int, legend: bool,
               axes: Axes) -> list[Artist]:
    """Colour one component's sets, and hatch the state's.

    For a continuous control, a vertex's colour reaches halfway to its neighbours.
    """
    points = corners(mesh_of(control.function))
    if control.wall is not None:
        points = points[control.wall]
    classes = control.on_pieces(classes_of(control)[:, component])
    colours = paint_classes(axes, points if classes.shape[1] == 1 else around_vertices(points),
                            classes.ravel(), COLOURS)
    hatched = _draw_state_sets(solution, legend_patches(classes), legend, axes)
    if control.wall is not None:
        # Make room for the thick lines.
        axes.use_sticky_edges = False
        axes.autoscale()
    return [colours, *hatched]


def _state_sets(solution: Solution) -> dict[str, fd.Function]:
    """The indicators of the state's sets that are not empty, by name."""
    sets = each(solution.active_sets)[0]
    return {name: sets[name] for name in _STATE_SETS if sets[name].dat.data_ro.any()}


def _draw_state_sets(solution: Solution, handles: Sequence[Patch], legend: bool,
                     axes: Axes) -> list[Artist]:
    """Hatch the state's sets and outline the mesh. In the legend they follow the `handles`."""
    artists, mesh = [], mesh_of(solution.state)
    for name, indicator in _state_sets(solution).items():
        beyond, held, hatch = _STATE_SETS[name]
        artists.append(_hatch(axes, indicator, hatch))
        handles = [*handles, Patch(fill=False, hatch=hatch, **_PEN,
                                   label=beyond if solution.state_violation else held)]
    draw_borders(axes, mesh)
    if not is_interval(mesh):
        axes.set_aspect("equal")
        axes.autoscale_view()
    if legend and handles:
        legend_beside(axes, handles)
    return artists


def _hatch(axes: Axes, indicator: fd.Function, hatch: str) -> Artist:
    """Hatch a set of vertices, up to halfway to their neighbours."""
    points, inside = corners(mesh := mesh_of(indicator)), corner_values(indicator)
    if is_interval(mesh):
        x = points[..., 0]
        spans = np.where(inside, x, x.mean(axis=1, keepdims=True))[inside.any(axis=1)]
        return paint_band(axes, spans, facecolor="none", hatch=hatch, **_PEN)
    raster = rasterise(Pieces(points, inside))
    region = axes.contourf(raster.pixels, [0.5, 2], extent=raster.extent, origin="lower",
                           colors="none", hatches=[hatch])
    region.set(**_PEN, zorder=4)
    return region
