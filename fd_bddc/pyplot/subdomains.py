"""A decomposition's subdomains and coarse basis functions."""

from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from fd_bddc._firedrake import Mesh
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.diagnostics import Decomposition
from fd_bddc.diagnostics.paper_form import NoPrimalConstraintsError
from fd_bddc.pyplot.arguments import require_decomposition, require_drawable
from fd_bddc.pyplot.canvas import (
    BLUE,
    VERMILION,
    draw_borders,
    given_or_new,
    legend_beside,
    paint_classes,
)
from fd_bddc.pyplot.field import plot_field
from fd_bddc.pyplot.geometry import components, corner_values, corners, is_interval

_KINDS = {"anchored": "#CFCFCF", "floating": "#DFF0FA", "singular": "#F7E98E"}
_MOST_NUMBERS = 64


def plot_subdomains(decomposition: Decomposition, *, axes: Axes | None = None,
                    legend: bool = True) -> list[Artist]:
    """Draw the subdomains with the edges and corners between them, and number them if few.

    The shade says whether a subdomain is singular, or else whether it is anchored or floating.
    The nodes of an edge that has adaptive constraints are marked.

    Returns
    -------
    The image of the subdomains, the edges, the corners unless there are none, and likewise the
    nodes with adaptive constraints.
    """
    require_decomposition(decomposition)
    mesh = decomposition.mesh
    require_drawable(mesh)
    axes, labels, count = given_or_new(axes), _labels(decomposition), len(decomposition)
    kinds = np.where(decomposition.singular, 2, ~decomposition.anchored)
    shades = paint_classes(axes, corners(mesh), 1.0 * kinds[labels], list(_KINDS.values()))
    draw_borders(axes, mesh)
    scale = min(1, 10 / np.sqrt(count))
    marks: list[Artist] = [draw_borders(axes, mesh, labels, color=BLUE, linewidth=1.8 * scale,
                                        label="edge", clip_on=False, zorder=3)]
    with suppress(NoPrimalConstraintsError):  # Balancing Neumann–Neumann has no corners.
        if decomposition.is_deluxe.any():
            marks[0].set(label="edge, deluxe")
        if len(points := decomposition.interface_points[decomposition.is_corner]):
            marks += axes.plot(*_in_picture(mesh, points).T, "o", color=VERMILION, label="corner",
                               markersize=7 * scale, markeredgewidth=0, clip_on=False, zorder=4)
        if len(points := decomposition.interface_points[decomposition.adaptive_constraints > 0]):
            marks += axes.plot(*_in_picture(mesh, points).T, "s", color="black", label="adaptive",
                               markersize=3.5 * scale, markeredgewidth=0, clip_on=False, zorder=3.5)
    if count <= _MOST_NUMBERS:
        centres = _in_picture(mesh, corners(mesh).mean(axis=1))
        for number in range(count):
            x, y = centres[labels == number].mean(axis=0)
            axes.text(x, y, str(number), ha="center", va="center", fontsize="small")
    if legend:
        legend_beside(axes, [Patch(facecolor=colour, label=name) for number, (name, colour)
                             in enumerate(_KINDS.items()) if number in kinds] + marks)
    return [shades, *marks]


def plot_coarse_basis(decomposition: Decomposition, index: int, *, field: int | None = None,
                      axes: Axes | None = None, **kwargs: Any) -> Artist:
    """Draw one field of a coarse basis function, with the subdomains' borders.

    Parameters
    ----------
    index
        The coarse unknown, below ``decomposition.coarse_size``.
    field
        Counts the scalar components of the form's space. By default it is the one to which the
        coarse unknown belongs.
    kwargs
        For `plot_field`, whose artist is returned.
    """
    require_decomposition(decomposition)
    require_drawable(decomposition.mesh)
    fields = components(decomposition.coarse_basis_function(index))
    if field is None:
        continuous = [f for f in fields if f.ufl_element() in ufl.H1]
        function = continuous[index % len(continuous)]
    elif field in range(len(fields)):
        function = fields[field]
    else:
        raise ValueError(f"field = {field!r} does not exist. Give one from 0 to {len(fields) - 1}.")
    axes = given_or_new(axes)
    artist = plot_field(function, axes=axes, **kwargs)
    draw_borders(axes, decomposition.mesh, _labels(decomposition), color="0.4", linewidth=0.5)
    return artist


def _in_picture(mesh: Mesh, points: Floats) -> Floats:
    """An interval is drawn as a band of height one, and its points lie halfway up."""
    return np.column_stack([points, np.full(len(points), 0.5)]) if is_interval(mesh) else points


def _labels(decomposition: Decomposition) -> Indices:
    return corner_values(decomposition.labels)[:, 0].astype(int)
