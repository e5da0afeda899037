"""The controls that are numbers, as a bar chart."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from fd_bddc.pyplot.amplitudes import amplitudes_of, draw_amplitudes
from fd_bddc.pyplot.arguments import require_solution
from fd_bddc.pyplot.canvas import given_or_new, legend_beside
from fd_bddc.pyplot.controls import Control, controls_of
from fd_bddc.pyplot.set_colours import COLOURS, classes_of, legend_patches
from fd_bddc.solutions.in_time import SolutionInTime
from fd_bddc.solutions.solution import Solution

_MOST_VALUES = 8  # Above more bars their values would overlap.
_MOST_TICKS = 10
_FEWEST_SLOTS = 3  # The axes have room for this many bars, so that a single one stays slim.


def plot_real_controls(solution: Solution, *, axes: Axes | None = None, legend: bool = True,
                       **kwargs: Any) -> list[Artist]:
    """Draw a bar for each Real control, or for each of its components, in the colour of its set.

    For a solution in time, draw each against time, with its bounds dashed, and a dot in each step
    in which it is at one.

    This works in any dimension and on any rank, and does not communicate. `kwargs` go to
    ``Axes.bar``, or in time to ``Axes.stairs``.

    Returns
    -------
    The bars, or in time the curves.
    """
    require_solution(solution)
    if isinstance(solution, SolutionInTime):
        if amplitudes := amplitudes_of(solution):
            return draw_amplitudes(amplitudes, solution.times, given_or_new(axes), legend, **kwargs)
    elif controls := [control for control in controls_of(solution) if control.is_real]:
        return draw_bars(controls, given_or_new(axes), legend=legend, **kwargs)
    raise ValueError("solution has no Real control. Use plot_solution, or plot_field for one of "
                     "its controls.")


def bars_title(controls: Sequence[Control]) -> str:
    return controls[0].title() if len(controls) == 1 else "Real controls"


def draw_bars(controls: Sequence[Control], axes: Axes, component: int | None = None,
              legend: bool = True, **kwargs: Any) -> list[Artist]:
    """Bars for all components of some Real controls, or for one."""
    chosen = slice(None) if component is None else [component]
    values = np.concatenate([control.values[0, chosen] for control in controls])
    classes = np.concatenate([classes_of(control)[0, chosen] for control in controls])
    labels = [control.name(i).removeprefix("control") for control in controls
              for i in range(control.components) if component in (None, i)]
    colours = ["white" if np.isnan(number) else COLOURS[int(number)] for number in classes]
    places = np.arange(len(values))
    style: dict[str, Any] = {"color": colours, "edgecolor": "black", "linewidth": 0.5, **kwargs}
    bars = axes.bar(places, values, **style)
    axes.axhline(0, color="black", linewidth=0.8)
    # A bar may be too short to show its colour, so a dot at its end repeats that.
    axes.scatter(places, values, s=min(30, 600 / len(values)), c=colours, edgecolors="black",
                 linewidths=0.5, zorder=3)
    if len(values) <= _MOST_VALUES:
        axes.bar_label(bars, fmt="%.3g", padding=5, fontsize="small")
    stride, spare = -(-len(values) // _MOST_TICKS), max(_FEWEST_SLOTS - len(values), 0) / 2
    axes.set_xticks(places[::stride], labels[::stride], fontsize="small",
                    rotation=90 if len("".join(labels[::stride])) > 32 else 0)
    axes.use_sticky_edges = False
    axes.set(xlim=(-0.6 - spare, len(values) - 0.4 + spare), ymargin=0.12,
             xlabel="" if controls[0].position is None else "control")
    if legend:
        legend_beside(axes, legend_patches(classes))
    return list(bars)
