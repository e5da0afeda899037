"""A solution at a glance."""

from collections.abc import Sequence
from functools import partial

import firedrake as fd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from fd_bddc.pyplot.active_sets import map_of_state_sets, maps_of_sets
from fd_bddc.pyplot.arguments import require_drawable, require_solution
from fd_bddc.pyplot.boundary import draw_curves
from fd_bddc.pyplot.canvas import Drawing, draw_panels
from fd_bddc.pyplot.controls import Control, controls_of
from fd_bddc.pyplot.field import panel_parts, plot_field, state_titles
from fd_bddc.pyplot.geometry import mesh_of
from fd_bddc.pyplot.real_controls import bars_title, draw_bars
from fd_bddc.pyplot.snapshots import plot_snapshots
from fd_bddc.solutions.solution import Solution


def plot_solution(solution: Solution, *, axes: Sequence[Axes] | None = None,
                  arrows: bool = True) -> list[Artist]:
    """Draw the state, the controls and the active sets, on the given axes or in a new figure.

    A scalar problem takes three axes. A mixed state takes one for each of its fields. Each control
    takes one, and its sets one for each component. The Real controls share one, which shows their
    sets too. If there is no other control, the state's sets take the last.

    A solution in time is drawn by `plot_snapshots`.

    Parameters
    ----------
    arrows
        Whether a field with two components is a vector of the plane. If not, as for two chemical
        species, each component takes its own axes.

    Returns
    -------
    In one list, the artists of `plot_field` for the state, of `plot_field` or
    `plot_boundary_control` for each control that is not Real, of `plot_real_controls`, and of the
    maps of `plot_active_sets`.
    """
    require_solution(solution)
    if solution.times is not None:
        return plot_snapshots(solution, axes=axes, arrows=arrows)
    require_drawable(mesh := mesh_of(solution.state))
    controls, fields = controls_of(solution), panel_parts(solution.state, arrows)
    drawings: dict[str, Drawing] = {
        title: partial(_draw_field, field)
        for title, field in zip(state_titles(len(fields)), fields, strict=True)}
    for control in controls:
        if not control.is_real:
            drawings |= _drawings_of(control, arrows)
    if numbers := [control for control in controls if control.is_real]:
        drawings[bars_title(numbers)] = partial(draw_bars, numbers)
    drawings |= maps_of_sets(solution, controls) | map_of_state_sets(solution, axes is None)
    return draw_panels(axes, drawings, mesh)


def _drawings_of(control: Control, arrows: bool) -> dict[str, Drawing]:
    if control.wall is not None:
        return {control.title(): partial(draw_curves, control)}
    parts = panel_parts(control.function, arrows)
    return {control.title(None if len(parts) == 1 else i): partial(_draw_field, part)
            for i, part in enumerate(parts)}


def _draw_field(field: fd.Function, axes: Axes) -> list[Artist]:
    return [plot_field(field, axes=axes)]
