"""Splits each rank's cells into connected subdomains."""

from math import factorial
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fd_bddc import _firedrake
from fd_bddc.common import Floats, Indices, anywhere, event
from fd_bddc.substructuring.native import Kernels


@event("BDDCPartition")
def partition(V: Any, size: int, labels: Any = None) -> Indices:
    """The subdomain of each owned cell, numbered from zero on each rank.

    Subdomains are `size` cells across, unless the DG0 function `labels` gives them. They are
    connected through the nodes of `V`.
    """
    mesh = V.mesh()
    kernels = Kernels(mesh.comm)
    vertices = mesh.coordinates.cell_node_map().values
    x = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    if labels is not None:
        part = _given_parts(mesh, labels)
    elif lines := _grid_lines(mesh.comm, x):
        part = _boxes(x, vertices, lines, size)
    else:
        dimension = mesh.topological_dimension
        target = size ** dimension * (factorial(dimension) if mesh.ufl_cell().is_simplex else 1)
        count = max(1, round(len(vertices) / target))
        part = np.empty(len(vertices), np.int32)
        centres = sum(x.take(corner, axis=0) for corner in vertices.T)
        kernels.bisect_cells(len(vertices), x.shape[1], centres, count, part)
        # Coefficients jump between marked regions, and BDDC is robust to jumps between subdomains.
        for marker in _firedrake.markers(mesh, "cell"):
            cells = mesh.cell_subset(marker).owned_indices
            part[cells] = part.max(initial=0) + 1 + np.unique(part[cells], return_inverse=True)[1]

    part = part.astype(np.int32)
    nodes = V.cell_node_map().values
    kernels.connect_parts(*nodes.shape, nodes, int(V.node_set.total_size),
                          int(part.max(initial=-1)) + 1, part)
    return part


def _given_parts(mesh: Any, labels: Any) -> Indices:
    if not (isinstance(labels, fd.Function) and labels.function_space().mesh() is mesh
            and labels.ufl_shape == () and labels.cell_node_map().arity == 1):
        raise ValueError(f'appctx["fd_bddc_partition"] = {labels!r} is not a DG0 Function on the '
                         "form's mesh. Give one that holds each cell's subdomain number.")
    return np.unique(labels.dat.data_ro[labels.cell_node_map().values[:, 0]],
                     return_inverse=True)[1]


def _grid_lines(comm: MPI.Comm, x: Floats) -> list[Floats]:
    """If the vertices fill much of a tensor-product grid, its lines along each axis."""
    vertices = comm.allreduce(len(x))
    local = [_distinct(coordinate) for coordinate in x.T]
    if anywhere(comm, np.prod([float(len(lines)) for lines in local]) > 4 * vertices):
        return []
    lines = [_distinct(np.concatenate(axis)) for axis in zip(*comm.allgather(local), strict=True)]
    return lines if np.prod([float(len(axis)) for axis in lines]) <= 4 * vertices else []


def _distinct(values: Floats) -> Floats:
    """The smallest of each cluster of values that differ by round-off."""
    values = np.sort(values)
    return values[np.diff(values, prepend=-np.inf) > 1e-9 * (values[-1:] - values[:1]).sum()]


def _boxes(x: Floats, vertices: Indices, lines: list[Floats], size: int) -> Indices:
    """The paper's squares: a cell lies in the box of its lowest corner."""
    part = np.zeros(len(vertices), np.int32)
    for coordinate, axis in zip(x.T, lines, strict=True):
        cuts = axis[size:-1:size]
        box = np.searchsorted(cuts, coordinate, side="right").astype(np.int32)
        part *= len(cuts) + 1
        part += np.minimum.reduce([box.take(corner) for corner in vertices.T])
    return part
