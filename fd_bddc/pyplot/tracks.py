"""The panels of a solution in time. Each draws any of its times on one and the same scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import firedrake as fd
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from fd_bddc.common.arrays import Floats
from fd_bddc.problems.datum import describe
from fd_bddc.pyplot.boundary import draw_curves
from fd_bddc.pyplot.controls import Control, controls_of
from fd_bddc.pyplot.field import panel_parts, plot_field, state_titles
from fd_bddc.pyplot.geometry import is_interval, is_lagrange, mesh_of
from fd_bddc.pyplot.pieces import pieces_of
from fd_bddc.pyplot.scale import extremes, scale_ends
from fd_bddc.solutions.controls import each, is_real
from fd_bddc.solutions.frames import Frames
from fd_bddc.solutions.in_time import SolutionInTime

_MARGIN = 0.05  # Above and below a graph, as a share of its range.
_ROUND_OFF = 1e-9  # As a share of the time that the solution spans.


@dataclass(frozen=True)
class Track:
    """One field of a solution in time, which can be drawn at any of its times."""

    title: str
    draw: Callable[[int, Axes, bool], list[Artist]]
    """Takes a position in the solution's times, the axes, and whether to add a colour bar."""
    is_static: bool
    is_graph: bool


def chosen_times(solution: SolutionInTime, times: ArrayLike | None, most: int) -> list[int]:
    """The position of the solution's time that is nearest to each of `times`.

    By default these are all of them or, if they are more than `most`, some evenly spread.
    """
    own = solution.times
    if times is None:
        if len(own) <= most:
            return list(range(len(own)))
        return sorted(set(_nearest(own, np.linspace(own[0], own[-1], most))))
    try:
        wanted = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        wanted = np.empty(0)
    slack = _ROUND_OFF * (own[-1] - own[0])
    if wanted.ndim > 1 or not wanted.size or not np.all(
            (own[0] - slack <= wanted) & (wanted <= own[-1] + slack)):
        given = np.array2string(wanted, threshold=8) if wanted.size else describe(times)
        raise ValueError(f"times = {given} are not times of the solution. Give a list of numbers "
                         f"from {own[0]:.6g} to {own[-1]:.6g}, or None.")
    return _nearest(own, wanted)


def _nearest(own: Floats, wanted: Floats) -> list[int]:
    return [int(abs(own - time).argmin()) for time in wanted]


def time_label(times: Floats, index: int) -> str:
    """The label of one time, with enough digits to tell it from the next, and at least three."""
    digits = np.ceil(np.log10(abs(times).max() / np.diff(times).min()))
    return f"$t$ = {times[index]:.{int(np.clip(digits + 1, 3, 12))}g}"


def tracks_of(solution: SolutionInTime, shown: Sequence[int], arrows: bool) -> list[Track]:
    """The tracks of the state, and of each control that is not Real.

    Each track's scale spans its values at the times whose positions are in `shown`.
    """
    def state(index: int) -> list[fd.Function]:
        return [part for part in panel_parts(solution.state[index], arrows)
                if not is_real(part.function_space())]

    tracks = _field_tracks(state, state_titles(len(state(0))), shown, False)
    for control, frames in zip(controls_of(solution.snapshot(0)), each(solution.control),
                               strict=True):
        if not control.is_real:
            tracks += _control_tracks(control, frames, shown, arrows)
    return tracks


def _control_tracks(first: Control, frames: Frames | fd.Function, shown: Sequence[int],
                    arrows: bool) -> list[Track]:
    is_static = not isinstance(frames, Frames)
    shown = shown[:1] if is_static else shown

    def control(index: int) -> Control:
        return first if is_static else replace(first, function=frames[max(index - 1, 0)])

    if first.wall is None:
        count = len(panel_parts(first.function, arrows))
        return _field_tracks(lambda index: panel_parts(control(index).function, arrows),
                             [first.title(i if count > 1 else None) for i in range(count)],
                             shown, is_static)
    ends = extremes(np.array([extremes(first.on_pieces(control(i).values)) for i in shown]))

    def draw(index: int, axes: Axes, _: bool) -> list[Artist]:
        curves = draw_curves(control(index), axes)
        _set_range(axes, *ends)
        return curves

    return [Track(first.title(), draw, is_static, is_graph=True)]


def _field_tracks(parts: Callable[[int], list[fd.Function]], titles: Sequence[str],
                  shown: Sequence[int], is_static: bool) -> list[Track]:
    ranges = np.array([[_range_of(part) for part in parts(index)] for index in shown])

    def draw(number: int, index: int, axes: Axes, colorbar: bool) -> list[Artist]:
        field, (low, high) = parts(index)[number], extremes(ranges[:, number])
        if is_interval(mesh_of(field)):
            line = plot_field(field, axes=axes)
            _set_range(axes, low, high)
            return [line]
        if field.ufl_shape:
            return [plot_field(field, axes=axes, colorbar=colorbar, limit=high or 1.0)]
        return [plot_field(field, axes=axes, colorbar=colorbar, clim=scale_ends(low, high))]

    is_graph = is_interval(mesh_of(parts(shown[0])[0]))
    return [Track(title, partial(draw, number), is_static, is_graph)
            for number, title in enumerate(titles)]


def _range_of(field: fd.Function) -> tuple[float, float]:
    """The extremes of a scalar, or of a vector's length."""
    values = (field.dat.data_ro if is_lagrange(field)
              else np.column_stack([piece.values.ravel() for piece in pieces_of(field)]))
    return extremes(np.hypot(*values.T) if field.ufl_shape else values)


def _set_range(axes: Axes, low: float, high: float) -> None:
    margin = _MARGIN * ((high - low) or abs(high) or 1.0)
    axes.set_ylim(low - margin, high + margin)
