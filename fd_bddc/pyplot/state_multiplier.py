"""The multiplier of the state's bounds, as a force at each vertex."""

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

from fd_bddc.pyplot.arguments import require_drawable, require_steady
from fd_bddc.pyplot.canvas import BLUE, VERMILION, draw_borders, given_or_new
from fd_bddc.pyplot.geometry import is_interval, mesh_of
from fd_bddc.solutions.solution import Solution

_INK = 2000  # The area of all the disks together, in square points.


def plot_state_multiplier(solution: Solution, *, axes: Axes | None = None) -> PathCollection:
    """Draw the force λ_i ∫φ_i with which the state's bounds hold each vertex.

    As γ falls, λ gathers on curves and points, which are too thin for `plot_field` to show. Here
    each force is a disk whose area is its share of the total: red at the upper bound, and blue
    at the lower. On an interval, each is a stem whose height is the force.

    Returns
    -------
    The disks, or the heads of the stems.
    """
    require_steady(solution, "plot_state_multiplier")
    require_drawable(mesh := mesh_of(solution.state))
    if solution.state_multiplier is None:
        raise ValueError("solution comes from a file of format 1, which lacks the state's "
                         "multiplier. Solve again, with this solution as the initial_guess.")
    axes, space = given_or_new(axes), solution.state_multiplier.function_space()
    forces = (solution.state_multiplier.dat.data_ro
              * fd.assemble(fd.TestFunction(space) * fd.dx).dat.data_ro)
    points = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(
        fd.SpatialCoordinate(mesh)).dat.data_ro.reshape(len(forces), -1)
    points, forces = points[forces != 0], forces[forces != 0]
    colours = np.where(forces > 0, VERMILION, BLUE).tolist()
    draw_borders(axes, mesh)
    if is_interval(mesh):
        axes.axhline(0, color="0.8", linewidth=0.8)
        axes.vlines(points[:, 0], 0, forces, colors=colours)
        return axes.scatter(points[:, 0], forces, s=12, c=colours)
    axes.set_aspect("equal")
    return axes.scatter(points[:, 0], points[:, 1], s=_INK * abs(forces) / abs(forces).sum(),
                        c=colours, linewidths=0, zorder=3)
