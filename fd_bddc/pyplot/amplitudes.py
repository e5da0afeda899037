"""The controls that are numbers, against time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fd_bddc.common.arrays import Floats, Mask
from fd_bddc.problems.laws import LOWER, UPPER
from fd_bddc.pyplot.canvas import legend_beside, next_colour
from fd_bddc.pyplot.controls import name_of
from fd_bddc.solutions.controls import each, is_real, list_length
from fd_bddc.solutions.frames import rows_of
from fd_bddc.solutions.in_time import SolutionInTime

_MOST_NAMED = 7  # Beyond these the colours repeat, so a legend could not tell the curves apart.
_NEAR = 2  # A bound stays in view if it is within this multiple of the curves' range from them.
_DASH = 4


class Amplitude(NamedTuple):
    """A Real control, or one of its components, with an entry for each step."""

    name: str
    values: Floats
    bounds: Floats
    """A row for the lower, and one for the upper. NaN stands for none, or for one not known."""
    at_bound: Mask


def amplitudes_of(solution: SolutionInTime) -> list[Amplitude]:
    """One for each component of each Real control.

    If the solution does not hold the bounds, a bound is known only in the steps where it acts.
    """
    found = []
    for position, control in enumerate(each(solution.control)):
        if not is_real(space := control.function_space()):
            continue
        shape = len(solution.times) - 1, space.value_size
        values = np.broadcast_to(rows_of(control), shape)
        codes = np.broadcast_to(each(solution.active_sets)[position].codes, shape)
        given = solution.real_bounds[position] if solution.real_bounds else None
        bounds = np.array([np.broadcast_to(bound, shape) for bound in given] if given else
                          [np.where(codes == code, values, np.nan) for code in (LOWER, UPPER)])
        bounds = np.where(np.isfinite(bounds), bounds, np.nan)
        found += [Amplitude(name_of(position if list_length(solution.control) else None,
                                    i if space.value_shape else None),
                            values[:, i], bounds[..., i], np.isin(codes[:, i], (LOWER, UPPER)))
                  for i in range(shape[1])]
    return found


def draw_amplitudes(amplitudes: Sequence[Amplitude], times: Floats, axes: Axes,
                    legend: bool = True, **kwargs: Any) -> list[Artist]:
    """Draw each amplitude as a staircase, with its bounds dashed. Returns the staircases."""
    curves, middles = [], (times[:-1] + times[1:]) / 2
    used = sum(patch.get_gid() == "amplitude" for patch in axes.patches)
    for number, (name, values, bounds, at_bound) in enumerate(amplitudes):
        style: dict[str, Any] = {"color": next_colour(used + number), "linewidth": 1.5, "zorder": 3,
                                 "baseline": None, "label": name, "gid": "amplitude", **kwargs}
        curves.append(axes.stairs(values, times, **style))
        for bound in bounds[~np.isnan(bounds).all(axis=1)]:
            # Controls that share a bound take turns along it.
            sharing = [i for i, other in enumerate(amplitudes) if any(
                np.array_equal(bound, row, equal_nan=True) for row in other.bounds)][:_MOST_NAMED]
            if number in sharing:
                period = 1.5 * _DASH * len(sharing)
                axes.add_artist(Line2D(
                    times.repeat(2)[1:-1], bound.repeat(2), color=style["color"], linewidth=1,
                    linestyle=(1.5 * _DASH * sharing.index(number), (_DASH, period - _DASH)),
                    gid="bound"))
        axes.scatter(middles[at_bound], values[at_bound], s=min(14, 600 / len(values)),
                     color=style["color"], linewidths=0, zorder=4)
    _frame(axes, amplitudes, times)
    if legend:
        named = [patch for patch in axes.patches if patch.get_gid() == "amplitude"]
        handles: list[Artist] = [*named] if len(named) <= _MOST_NAMED else []
        if not all(np.isnan(one.bounds).all() for one in amplitudes):
            handles.append(Line2D([], [], color="0.3", linewidth=1, linestyle="--", label="bound"))
        if any(one.at_bound.any() for one in amplitudes):
            handles.append(Line2D([], [], color="0.3", linestyle="none", marker="o", markersize=3.5,
                                  label="at a bound"))
        if handles:
            legend_beside(axes, handles)
    return list(curves)


def _frame(axes: Axes, amplitudes: Sequence[Amplitude], times: Floats) -> None:
    """Set the view. A bound that is far away would flatten the curves, so it is left out."""
    values = np.array([one.values for one in amplitudes])
    bounds = np.array([one.bounds for one in amplitudes]).ravel()
    reach = _NEAR * (np.ptp(values) or abs(values).max() or np.inf)
    near = bounds[(bounds >= values.min() - reach) & (bounds <= values.max() + reach)]
    axes.update_datalim(np.column_stack([np.full(len(near), times[0]), near]))
    axes.use_sticky_edges = False
    axes.set(xmargin=0, ymargin=0.08, xlabel="time $t$")
    axes.autoscale_view()
