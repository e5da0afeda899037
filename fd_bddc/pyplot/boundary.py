"""A boundary control against arc length."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import StepPatch

from fd_bddc.common.arrays import Floats
from fd_bddc.pyplot.arcs import arcs
from fd_bddc.pyplot.arguments import require_drawable, require_solution
from fd_bddc.pyplot.canvas import given_or_new, next_colour
from fd_bddc.pyplot.geometry import components, in_cells, is_curve, mesh_of
from fd_bddc.solutions.solution import Solution

_CORNER = np.cos(np.radians(50))  # The boundary has a corner where it turns by more than this.
_MOST_LANDMARKS = 12


def plot_boundary_control(solution: Solution, *, axes: Axes | None = None,
                          **kwargs: Any) -> list[StepPatch]:
    """Draw a boundary control against arc length, one connected piece after another.

    An open piece runs from its lower end, and a closed one anticlockwise from its lowest point.
    Solid lines part the pieces and dotted ones mark corners, with their coordinates on top.
    `kwargs` go to ``Axes.stairs``.

    Returns
    -------
    A step curve for each piece. A vector control has these for one component after another.
    """
    require_solution(solution)
    mesh = mesh_of(solution.control)
    require_drawable(mesh)
    if not is_curve(mesh):
        raise ValueError("The control acts in the domain, not on its boundary. Use "
                         "plot_field(solution.control).")
    axes, pieces = given_or_new(axes), arcs(mesh)
    first = not axes.patches
    edges, landmarks, length = [], [], 0.0
    for arc in pieces:
        lengths = np.hypot(*arc.steps.T)
        edges.append(length + np.concatenate([[0], np.cumsum(lengths)]))
        tangents = arc.steps / lengths[:, None]
        corners = 1 + np.flatnonzero((tangents[1:] * tangents[:-1]).sum(axis=1) < _CORNER)
        landmarks += [(edges[-1][i], arc.points[i], ":" if i else "-") for i in (0, *corners)]
        length = edges[-1][-1]
    curves = []
    for number, component in enumerate(components(solution.control), 1):
        style: dict[str, Any] = {"color": next_colour(len(axes.patches) // len(pieces)),
                                 "linewidth": 1.5, "baseline": None, "zorder": 3, **kwargs}
        if solution.control.ufl_shape:
            style["label"] = f"{kwargs.get('label', '')} $u_{{{number}}}$".strip()
        values = in_cells(component)[:, 0]
        for arc, positions in zip(pieces, edges, strict=True):
            curves.append(axes.stairs(values[arc.cells], positions, **style))
            style.pop("label", None)
    if first:
        axes.set(xlim=(0, length), xlabel="arc length", ylabel="$u$")
        axes.axhline(0, color="0.8", linewidth=0.8)
        _mark(axes, landmarks)
    if solution.control.ufl_shape:
        axes.legend(fontsize="small")
    return curves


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
