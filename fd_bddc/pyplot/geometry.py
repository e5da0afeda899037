"""Reads a mesh, and the functions on it, into arrays with a row for each cell."""

import firedrake as fd
import numpy as np

from fd_bddc._firedrake import Mesh, cell_nodes
from fd_bddc.common.arrays import Floats, Indices

# By the number of a cell's vertices. A quadrilateral's are in tensor-product order.
_SIDES = {2: [(0, 0), (1, 1)], 3: [(0, 1), (1, 2), (2, 0)], 4: [(0, 1), (1, 3), (3, 2), (2, 0)]}
# Each vertex's neighbour along one of its sides, and along the other.
_NEIGHBOURS = {2: [], 3: [[1, 2, 0], [2, 0, 1]], 4: [[1, 0, 3, 2], [2, 3, 0, 1]]}
_CONTINUOUS, _DISCONTINUOUS = ("Lagrange", "Q"), ("Discontinuous Lagrange", "DQ")


def mesh_of(function: fd.Function) -> Mesh:
    return function.subfunctions[0].function_space().mesh()


def is_interval(mesh: Mesh) -> bool:
    """Whether the mesh lies on a line, so that a function on it is drawn as a graph."""
    return bool(mesh.geometric_dimension == 1)


def is_curve(mesh: Mesh) -> bool:
    """Whether the mesh is a curve in the plane, as that of a boundary control is."""
    return bool(mesh.topological_dimension < mesh.geometric_dimension)


def components(function: fd.Function) -> list[fd.Function]:
    """The scalar Functions of which a scalar, vector, tensor or mixed one consists."""
    return [part.sub(i) if part.ufl_shape else part for part in function.subfunctions
            for i in range(part.function_space().block_size)]


def is_lagrange(function: fd.Function) -> bool:
    return function.ufl_element().family() in (*_CONTINUOUS, *_DISCONTINUOUS)


def in_broken_space(function: fd.Function, degree: int) -> fd.Function:
    """The interpolant in discontinuous Lagrange elements, whose nodes include the vertices."""
    space = fd.TensorFunctionSpace if function.ufl_shape else fd.FunctionSpace
    shape = {"shape": function.ufl_shape} if function.ufl_shape else {}
    return fd.Function(space(mesh_of(function), "DG", degree, variant="equispaced", **shape)
                       ).interpolate(function)


def as_p0_or_p1(function: fd.Function) -> fd.Function:
    """The function if it is P0 or P1, and else one that has its values at the vertices."""
    element = function.ufl_element()
    if element.family() in {0: _DISCONTINUOUS, 1: _CONTINUOUS}.get(element.degree(), ()):
        return function
    return in_broken_space(function, 1)


def corner_values(function: fd.Function) -> Floats:
    """The values at each cell's vertices; a single column for a piecewise constant function."""
    function = as_p0_or_p1(function)
    return np.take(function.dat.data_ro, cell_nodes(function.function_space()), axis=0)


def corners(mesh: Mesh) -> Floats:
    """The coordinates of each cell's vertices."""
    values = corner_values(mesh.coordinates)
    return values.reshape(*values.shape[:2], -1)


def vertex_numbers(mesh: Mesh) -> Indices:
    """Each cell's vertices. Those that a periodic mesh identifies have one number."""
    return cell_nodes(fd.FunctionSpace(mesh, "CG", 1))


def borders(mesh: Mesh, labels: Indices | None = None) -> Floats:
    """Segments: the mesh's boundary or, given each cell's label, the sides between labels.

    The sides of an interval are points, so these segments have no length.
    """
    return corners(mesh)[border_sides(mesh, labels)]


def border_sides(mesh: Mesh, labels: Indices | None = None) -> tuple[Indices, Indices]:
    """For each of the `borders`: its cell, as a column, and its ends among the cell's vertices."""
    vertices = vertex_numbers(mesh).astype(np.int64)
    sides = np.array(_SIDES[vertices.shape[1]])
    start, end = (vertices[:, column].ravel() for column in sides.T)
    keys = np.minimum(start, end) * (vertices.max() + 1) + np.maximum(start, end)
    order = np.argsort(keys)
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    pairs = order[[shared, shared + 1]]
    if labels is None:
        alone = np.ones(len(keys), bool)
        alone[pairs] = False
        chosen = np.flatnonzero(alone)
    else:
        # Keep both cells' copies, which lie apart on the seam of a periodic mesh.
        left, right = labels[pairs // len(sides)]
        chosen = pairs[:, left != right].ravel()
    cell, side = np.divmod(chosen, len(sides))
    return cell[:, None], sides[side]


def around_vertices(points: Floats) -> Floats:
    """Cut cells, given by their corners, into a piece around each corner.

    A piece reaches to the cell's centre. It is a segment, or a quadrilateral in tensor-product
    order.
    """
    centres = np.broadcast_to(points.mean(axis=1, keepdims=True), points.shape)
    halfway = [(points + points[:, others]) / 2 for others in _NEIGHBOURS[points.shape[1]]]
    pieces = np.stack([points, *halfway, centres], axis=2)
    return pieces.reshape(-1, *pieces.shape[2:])
