"""A solution in time, at a few of its times."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from fd_bddc._firedrake import Mesh
from fd_bddc.pyplot.amplitudes import amplitudes_of, draw_amplitudes
from fd_bddc.pyplot.arguments import in_time, listed_axes, require_drawable
from fd_bddc.pyplot.geometry import corners, is_interval
from fd_bddc.pyplot.tracks import Track, chosen_times, time_label, tracks_of
from fd_bddc.solutions.solution import Solution

_COLUMNS = 5
_WIDTH, _GRAPH_HEIGHT, _LABELS = 2.3, 1.9, 0.65  # Of a panel, in inches.


def plot_snapshots(solution: Solution, *, times: ArrayLike | None = None,
                   axes: Sequence[Axes] | None = None, arrows: bool = True) -> list[Artist]:
    """Draw the state and the controls of a solution in time, with a column for each of some times.

    Each field has a row, with one scale. A control is that of the step that ends at the time, and
    at the start that of the first. Below come the static controls, in one panel each, and then the
    Real controls against time, in one panel for all.

    Parameters
    ----------
    times
        Each stands for the nearest of the solution's own. By default five span the solution.
    axes
        One for each panel, row by row.
    arrows
        As for `plot_solution`.

    Returns
    -------
    In one list and in the order of the panels, the artists of `plot_field`,
    `plot_boundary_control` and `plot_real_controls`.
    """
    solution = in_time(solution)
    require_drawable(mesh := solution.state.space[0].mesh())
    shown = chosen_times(solution, times, _COLUMNS)
    tracks, amplitudes = tracks_of(solution, shown, arrows), amplitudes_of(solution)
    moving, static = ([track for track in tracks if track.is_static == kind]
                      for kind in (False, True))
    cells = [(track, index, column == len(shown) - 1,
              f"{track.title}, {time_label(solution.times, index)}")
             for track in moving for column, index in enumerate(shown)]
    cells += [(track, 0, True, f"{track.title}, static") for track in static]
    titles = [title for *_, title in cells] + ["Real controls"] * bool(amplitudes)
    panels = (_new_panels([cell[0] for cell in cells], len(shown), bool(amplitudes), mesh)
              if axes is None else listed_axes(axes, titles))
    artists = []
    for (track, index, colorbar, _), panel in zip(cells, panels, strict=False):
        artists += track.draw(index, panel, colorbar)
    if amplitudes:
        artists += draw_amplitudes(amplitudes, solution.times, panels[-1])
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title, fontsize="medium")
    if axes is None:
        for number, panel in enumerate(panels[:len(moving) * len(shown)]):
            if number % len(shown):
                panel.tick_params(labelleft=False)
                panel.set_ylabel("")
    return artists


def _new_panels(tracks: Sequence[Track], columns: int, wide_one: bool, mesh: Mesh) -> list[Axes]:
    """Axes for each track, in rows, and if asked a last one across all columns."""
    sides = np.ptp(corners(mesh), axis=(0, 1))
    picture = _GRAPH_HEIGHT if is_interval(mesh) else (
        0.9 * _WIDTH * float(np.clip(sides[1] / sides[0], 0.2, 2)))
    heights = [max(_GRAPH_HEIGHT if track.is_graph else picture
                   for track in tracks[start:start + columns])
               for start in range(0, len(tracks), columns)] + [_GRAPH_HEIGHT] * wide_one
    figure = plt.figure(figsize=(columns * _WIDTH + 1.3, sum(heights) + _LABELS * len(heights)),
                        layout="constrained")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    places = [grid[divmod(number, columns)] for number in range(len(tracks))]
    return [figure.add_subplot(place) for place in places + [grid[-1, :]] * wide_one]
