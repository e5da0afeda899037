"""Cuts a function into pieces on which it is linear, or so nearly that no picture can tell."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.pyplot import FunctionPlotter

from fd_bddc.common.arrays import Floats
from fd_bddc.pyplot.geometry import (
    as_p0_or_p1,
    components,
    corner_values,
    corners,
    in_broken_space,
    is_lagrange,
    mesh_of,
)

_MOST_PIECES = 200_000  # Further ones would be a few pixels in size.
_MOST_HALVINGS = 4


class Pieces(NamedTuple):
    """Segments, triangles or quadrilaterals."""

    points: Floats
    """The coordinates of each piece's vertices."""
    values: Floats
    """The values there; a single column if they are constant on each piece."""


def pieces_of(function: fd.Function) -> list[Pieces]:
    """The pieces of each component. They are the cells, halved a few times if that is needed."""
    mesh, degree = mesh_of(function), function.ufl_element().embedded_superdegree
    points, dimension = corners(mesh), mesh.topological_dimension
    if not is_lagrange(function):
        function = in_broken_space(function, degree)
    linear = degree <= (1 if points.shape[1] == dimension + 1 else 0)
    halvings = min(int(np.log2(_MOST_PIECES / len(points)) / dimension), _MOST_HALVINGS)
    if linear or halvings < 1:
        return [Pieces(points, corner_values(part)) for part in components(function)]

    if dimension == 1:
        sample = FunctionPlotter(mesh, samples := 3 * 2 ** halvings + 1)
        first = np.arange(len(points) * samples).reshape(-1, samples)[:, :-1]
        vertices = first.reshape(-1, 1) + (0, 1)
    else:
        sample = FunctionPlotter(mesh, 4 ** halvings + 3)  # It rounds down to a power of four.
        vertices = sample.triangulation.triangles
    points = sample(as_p0_or_p1(mesh.coordinates)).reshape(-1, mesh.geometric_dimension)[vertices]
    return [Pieces(points, sample(part)[vertices]) for part in components(function)]
