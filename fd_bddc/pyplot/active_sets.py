"""The active sets of the control and the state."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from fd_bddc.pyplot.canvas import draw_borders, given_or_new, legend_beside, paint_classes
from fd_bddc.pyplot.geometry import in_cells, require_drawable
from fd_bddc.pyplot.raster import rasterise
from fd_bddc.solutions.solution import Solution

# The colours follow the control's own: dark at the bounds, and grey at zero.
_CONTROL_SETS = {"upper": ("$u = u_b$", "#B2182B"), "positive": ("$u > 0$, free", "#F4A582"),
                 "zero": ("$u = 0$", "#D9D9D9"), "negative": ("$u < 0$, free", "#92C5DE"),
                 "lower": ("$u = u_a$", "#2166AC")}
_STATE_SETS = {"state_upper": ("$y > y_b$", "////"), "state_lower": ("$y < y_a$", "....")}


def plot_active_sets(solution: Solution, *, axes: Axes | None = None,
                     legend: bool = True) -> list[Artist]:
    """Colour the control's five sets where it acts, and hatch the state's two.

    The legend names the sets that are not empty.

    Returns
    -------
    The control's image, or its lines on the boundary, and then the state's hatched regions.
    """
    mesh, control_mesh = (f.function_space().mesh() for f in (solution.state, solution.control))
    require_drawable(mesh)
    axes = given_or_new(axes)
    handles = []
    classes = np.full(control_mesh.cell_set.size, np.nan)
    for number, (name, (label, colour)) in enumerate(_CONTROL_SETS.items()):
        if (inside := in_cells(solution.active_sets[name])[:, 0] > 0).any():
            classes[inside] = number
            handles.append(Patch(facecolor=colour, label=label))
    artists: list[Artist] = [paint_classes(axes, control_mesh, classes,
                                           [colour for _, colour in _CONTROL_SETS.values()])]
    for name, (label, hatch) in _STATE_SETS.items():
        if (indicator := in_cells(solution.active_sets[name])).any():
            raster = rasterise(mesh, indicator)
            region = axes.contourf(raster.pixels, [0.5, 2], extent=raster.extent, origin="lower",
                                   colors="none", hatches=[hatch])
            region.set(edgecolor="black", linewidth=0.8, zorder=4)
            artists.append(region)
            handles.append(Patch(fill=False, hatch=hatch, label=label))
    draw_borders(axes, mesh)
    if control_mesh is not mesh:
        # Make room for the thick lines.
        axes.use_sticky_edges = False
        axes.autoscale()
    if legend:
        legend_beside(axes, handles)
    return artists
