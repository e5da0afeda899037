"""Reads a plane mesh, and the functions on it, into arrays with a row for each cell."""

from typing import Any

import firedrake as fd
import numpy as np

from fd_bddc.common import Floats, Indices

# By the number of a cell's vertices. A quadrilateral's are in tensor-product order.
_SIDES = {3: [(0, 1), (1, 2), (2, 0)], 4: [(0, 1), (1, 3), (3, 2), (2, 0)]}


def require_drawable(mesh: Any) -> None:
    """Refuse, on every rank, a mesh that is neither a region nor a curve of the plane."""
    if mesh.comm.size > 1:
        reason = f"is spread over {mesh.comm.size} ranks"
    elif mesh.geometric_dimension != 2:
        reason = f"lies in {mesh.geometric_dimension}D"
    elif mesh.extruded:
        reason = "is extruded"
    else:
        return
    raise ValueError(f"The mesh {reason}, and fd_bddc.pyplot draws plane meshes on one rank. Call "
                     'solution.write_vtk("name.pvd"), or write Functions to a VTKFile, and open '
                     "the file in ParaView.")


def is_curve(mesh: Any) -> bool:
    return bool(mesh.topological_dimension == 1)


def in_cells(function: Any) -> Floats:
    """The values at each cell's vertices; a single column for a piecewise constant function."""
    space = function.function_space()
    element = space.ufl_element()
    nodal = element.family() in ("Lagrange", "Q") and element.degree() == 1
    constant = element.family() in ("Discontinuous Lagrange", "DQ") and element.degree() == 0
    if not (nodal or constant):
        linear = fd.TensorFunctionSpace if function.ufl_shape else fd.FunctionSpace
        shape = {"shape": function.ufl_shape} if function.ufl_shape else {}
        function = fd.Function(
            linear(space.mesh(), "DG", 1, variant="equispaced", **shape)).interpolate(function)
    return np.take(function.dat.data_ro, function.cell_node_map().values, axis=0)


def vertex_numbers(mesh: Any) -> Indices:
    """Each cell's vertices. Those that a periodic mesh identifies have one number."""
    return fd.FunctionSpace(mesh, "CG", 1).cell_node_map().values


def borders(mesh: Any, labels: Any = None) -> Floats:
    """Segments: the mesh's boundary or, given each cell's label, the sides between labels."""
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
    return in_cells(mesh.coordinates)[cell[:, None], sides[side]]
