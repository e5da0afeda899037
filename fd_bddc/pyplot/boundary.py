"""A boundary control against arc length."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from fd_bddc.common.arrays import Floats
from fd_bddc.pyplot.arcs import Arc, arcs
from fd_bddc.pyplot.arguments import require_drawable, require_steady
from fd_bddc.pyplot.canvas import draw_panels, given_or_new, next_colour
from fd_bddc.pyplot.controls import Control, controls_of
from fd_bddc.pyplot.geometry import corners, mesh_of, vertex_numbers
from fd_bddc.solutions.solution import Solution

_CORNER = np.cos(np.radians(50))  # The boundary has a corner where it turns by more than this.
_MOST_LANDMARKS = 12
_SERIES = "boundary_control"  # Each series has a curve whose id begins so.


def plot_boundary_control(solution: Solution, *, axes: Axes | Sequence[Axes] | None = None,
                          control: int | None = None, **kwargs: Any) -> list[Artist]:
    """Draw a boundary control against arc length, one connected piece after another.

    An open piece runs from its lower end, and a closed one anticlockwise from its lowest point.
    Solid lines part the pieces and dotted ones mark corners, with their coordinates on top.

    Parameters
    ----------
    control
        A position in the problem's list of controls. By default all that act only on the boundary
        are drawn, and `axes` are then as many.
    kwargs
        For ``Axes.stairs`` or, if the control is continuous, for ``Axes.plot``.

    Returns
    -------
    A curve for each piece. These follow one another for each component of each control.
    """
    require_steady(solution, "plot_boundary_control")
    candidates = controls_of(solution, control)
    require_drawable(mesh_of(candidates[0].function))
    chosen = [candidate for candidate in candidates if candidate.wall is not None]
    if not chosen:
        raise ValueError(_refusal(candidates))
    if len(chosen) == 1:
        return draw_curves(chosen[0], given_or_new(axes), **kwargs)
    if isinstance(axes, Axes):
        raise ValueError(f"axes is one Axes, but {len(chosen)} controls act on the boundary. Give "
                         f"{len(chosen)} axes, or choose one with control={chosen[0].position}.")
    return draw_panels(axes, {one.title(): partial(draw_curves, one, **kwargs) for one in chosen},
                       mesh_of(solution.state))


def _refusal(controls: Sequence[Control]) -> str:
    if len(controls) > 1:
        return "No control of the solution acts on the boundary alone. Use plot_solution."
    (control,) = controls
    name = "control" if control.position is None else control.name()
    if control.is_real:
        return f"solution.{name} is a Real control. Use plot_real_controls(solution)."
    return f"The control acts in the domain, not on its boundary. Use plot_field(solution.{name})."


def draw_curves(control: Control, axes: Axes, **kwargs: Any) -> list[Artist]:
    """Draw a control that has a `wall` against arc length, with a curve for each piece."""
    mesh = mesh_of(control.function)
    pieces = arcs(vertex_numbers(mesh)[control.wall], corners(mesh)[control.wall])
    used = sum((child.get_gid() or "").startswith(_SERIES) for child in axes.get_children())
    edges, landmarks, length = [], [], 0.0
    for arc in pieces:
        lengths = np.hypot(*arc.steps.T)
        edges.append(length + np.concatenate([[0], np.cumsum(lengths)]))
        tangents = arc.steps / lengths[:, None]
        bends = 1 + np.flatnonzero((tangents[1:] * tangents[:-1]).sum(axis=1) < _CORNER)
        landmarks += [(edges[-1][i], arc.points[i], ":" if i else "-") for i in (0, *bends)]
        length = edges[-1][-1]
    curves = []
    for component in range(control.components):
        style: dict[str, Any] = {"color": next_colour(used + component), "linewidth": 1.5,
                                 "zorder": 3, "gid": f"{_SERIES}_{used + component}", **kwargs}
        if control.function.ufl_shape:
            style["label"] = f"{kwargs.get('label', '')} {control.name(component)}".strip()
        values = control.on_pieces(control.values[:, component])
        for arc, positions in zip(pieces, edges, strict=True):
            curves.append(_curve(axes, arc, positions, values, style))
            style = {key: value for key, value in style.items() if key not in ("label", "gid")}
    if not used:
        axes.set(xlim=(0, length), xlabel="arc length", ylabel="$u$")
        axes.axhline(0, color="0.8", linewidth=0.8)
        _mark(axes, landmarks)
    if control.function.ufl_shape:
        axes.legend(fontsize="small")
    return curves


def _curve(axes: Axes, arc: Arc, positions: Floats, values: Floats,
           style: dict[str, Any]) -> Artist:
    """Steps if each segment has one value, and a line if it has one at each end."""
    if values.shape[1] == 1:
        style = {"baseline": None, **style}
        return axes.stairs(values[arc.segments, 0], positions, **style)
    last = values[arc.segments[-1], 1 - arc.first_ends[-1]]
    return axes.plot(positions, [*values[arc.segments, arc.first_ends], last], **style)[0]


def _mark(axes: Axes, landmarks: list[tuple[float, Floats, str]]) -> None:
    """Show where pieces start and, unless they would crowd the picture, the corners."""
    if len(landmarks) > _MOST_LANDMARKS:
        landmarks = [landmark for landmark in landmarks if landmark[2] == "-"]
    for position, _, linestyle in landmarks:
        axes.axvline(position, color="black", linewidth=0.8, linestyle=linestyle)
    if len(landmarks) <= _MOST_LANDMARKS:
        positions, points, _ = zip(*landmarks, strict=True)
        # Coordinates that are zero but for round-off print as zero.
        shown = np.where(np.abs(points) > 1e-9 * np.abs(points).max(), points, 0)
        axes.secondary_xaxis("top").set_xticks(
            positions, [f"({x:.3g}, {y:.3g})" for x, y in shown], fontsize="x-small",
            rotation=0 if len(landmarks) <= 4 else 90)
