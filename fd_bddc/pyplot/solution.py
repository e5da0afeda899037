"""A solution at a glance."""

from collections.abc import Sequence

import firedrake as fd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from fd_bddc.pyplot.active_sets import plot_active_sets, set_titles
from fd_bddc.pyplot.arguments import require_drawable, require_solution
from fd_bddc.pyplot.boundary import plot_boundary_control
from fd_bddc.pyplot.canvas import panels
from fd_bddc.pyplot.field import is_plane_vector, plot_field
from fd_bddc.pyplot.geometry import components, is_curve, mesh_of
from fd_bddc.solutions.solution import Solution


def plot_solution(solution: Solution, *, axes: Sequence[Axes] | None = None,
                  arrows: bool = True) -> list[Artist]:
    """Draw the state, the control and the active sets, on the given axes or in a new figure.

    A scalar problem takes three axes. A mixed state takes one for each of its fields, and the
    sets of a vector control take one for each component.

    Parameters
    ----------
    arrows
        Whether a field with two components is a vector of the plane. If not, as for two chemical
        species, each component takes its own axes.

    Returns
    -------
    The artists of `plot_field` for the state, of `plot_field` or `plot_boundary_control` for the
    control, and of `plot_active_sets`, in one list.
    """
    require_solution(solution)
    require_drawable(mesh := mesh_of(solution.state))
    on_boundary = is_curve(mesh_of(solution.control))
    fields = _titled("state", "y", solution.state, arrows)
    if not on_boundary:
        fields |= _titled("control", "u", solution.control, arrows)
    unused = iter(panels(axes, [*fields, *["control $u$"] * on_boundary, *set_titles(solution)],
                         mesh))
    artists: list[Artist] = [plot_field(field, axes=next(unused)) for field in fields.values()]
    if on_boundary:
        artists += plot_boundary_control(solution, axes=next(unused))
    for component, panel in enumerate(unused):
        artists += plot_active_sets(solution, axes=panel, component=component)
    return artists


def _titled(name: str, symbol: str, function: fd.Function, arrows: bool) -> dict[str, fd.Function]:
    """The parts of a function that take one panel each, by their titles."""
    parts = [part for field in function.subfunctions
             for part in ([field] if arrows and is_plane_vector(field) else components(field))]
    if len(parts) == 1:
        return {f"{name} ${symbol}$": parts[0]}
    return {f"{name} ${symbol}_{{{number}}}$": part for number, part in enumerate(parts, 1)}
