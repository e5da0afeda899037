"""A solution at a glance."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from fd_bddc.pyplot.active_sets import plot_active_sets
from fd_bddc.pyplot.boundary import plot_boundary_control
from fd_bddc.pyplot.field import plot_field
from fd_bddc.pyplot.geometry import is_curve, require_drawable
from fd_bddc.solutions.solution import Solution


def plot_solution(solution: Solution, *, axes: Sequence[Axes] | None = None) -> list[Artist]:
    """Draw the state, the control and the active sets, on three axes or in a new figure.

    Returns
    -------
    The artists of `plot_field` for the state, of `plot_field` or `plot_boundary_control` for the
    control, and of `plot_active_sets`, in one list.
    """
    require_drawable(solution.state.function_space().mesh())
    if axes is None:
        axes = plt.subplots(1, 3, figsize=(12.5, 3.6), layout="compressed")[1]
    elif np.shape(np.array(axes, object)) != (3,):
        raise ValueError(f"axes = {axes!r} are not three axes. Give those of plt.subplots(1, 3), "
                         "or None.")
    state, control, sets = axes
    artists: list[Artist] = [plot_field(solution.state, axes=state)]
    if is_curve(solution.control.function_space().mesh()):
        artists += plot_boundary_control(solution, axes=control)
    else:
        artists.append(plot_field(solution.control, axes=control))
    artists += plot_active_sets(solution, axes=sets)
    for panel, title in (state, "state $y$"), (control, "control $u$"), (sets, "active sets"):
        panel.set_title(title)
    return artists
