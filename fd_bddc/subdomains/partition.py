"""Splits each rank's cells into connected subdomains."""

from math import factorial
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fd_bddc import _firedrake
from fd_bddc.common import Indices, event
from fd_bddc.native import Library
from fd_bddc.subdomains.kernels import mesh_kernels

_BINS = 1 << 18  # Coordinates closer than this fraction of the domain lie on one grid line.


class Partition:
    """Subdomains `size` cells across, or those of the DG0 function `labels`.

    They are connected through the nodes of `V`.
    """

    @event("BDDCPartition")
    def __init__(self, V: Any, size: int, labels: Any = None) -> None:
        mesh = V.mesh()
        kernels = mesh_kernels(mesh.comm)
        #: The mesh's coordinates, or its first ones if it was a grid that has been moved since.
        self.coordinates = mesh.coordinates
        #: Whether subdomains may be translates of each other.
        self.alike = True
        if labels is not None:
            part = _given_parts(mesh, labels)
        elif (part := _boxes(self.coordinates, size, kernels)) is None:
            first = _firedrake.first_coordinates(mesh)
            if first is not None and (part := _boxes(first, size, kernels)) is not None:
                self.coordinates = first
            else:
                part, self.alike = _bisection(mesh, size, kernels), False

        #: The subdomain of each owned cell, numbered from zero on each rank.
        self.subdomain = part.astype(np.int32)
        kernels.connect_parts(V.cell_node_map().values, V.node_set.total_size, self.subdomain)


def _given_parts(mesh: Any, labels: Any) -> Indices:
    if not (isinstance(labels, fd.Function) and labels.function_space().mesh() is mesh
            and labels.ufl_shape == () and labels.cell_node_map().arity == 1):
        raise ValueError(f'appctx["fd_bddc_partition"] = {labels!r} is not a DG0 Function on the '
                         "form's mesh. Give one that holds each cell's subdomain number.")
    return np.unique(labels.dat.data_ro[labels.cell_node_map().values[:, 0]],
                     return_inverse=True)[1]


def _boxes(coordinates: Any, size: int, kernels: Library) -> Any:
    """The paper's squares, or None unless the vertices fill much of a tensor-product grid."""
    comm = coordinates.comm
    x = coordinates.dat.data_ro_with_halos.reshape(-1, coordinates.function_space().block_size)
    box, boxes, points = np.zeros(coordinates.cell_node_map().iterset.size, np.int32), [], 1
    for axis in np.ascontiguousarray(x.T):
        low = comm.allreduce(axis.min(initial=np.inf), MPI.MIN)
        width = comm.allreduce(axis.max(initial=-np.inf), MPI.MAX) - low
        # The offset keeps the fractions of a regular grid away from the jumps.
        bins = ((axis - low) * (_BINS / (width or 1)) + 0.3183).astype(np.int32)
        occupied = np.zeros(_BINS + 1, np.uint8)
        occupied[bins] = 1
        comm.Allreduce(MPI.IN_PLACE, occupied, MPI.MAX)
        line = np.cumsum(occupied, dtype=np.int32) - 1
        points *= int(line[-1]) + 1
        boxes.append(((line // size).take(bins), line[-1] // size + 1))
    if points > 4 * comm.allreduce(len(x)):
        return None
    # A cell lies in the box of its lowest corner.
    lowest = np.empty_like(box)
    for vertex_box, count in boxes:
        kernels.lowest_in_cells(coordinates.cell_node_map().values, vertex_box, lowest)
        box *= count
        box += lowest
    return box


def _bisection(mesh: Any, size: int, kernels: Library) -> Indices:
    """Recursive coordinate bisection of each marked region.

    Coefficients jump between regions, and BDDC is robust to jumps between subdomains.
    """
    vertices, dimension = mesh.coordinates.cell_node_map().values, mesh.topological_dimension
    x = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    cells = size ** dimension * (factorial(dimension) if mesh.ufl_cell().is_simplex else 1)
    region, part = np.zeros((2, len(vertices)), np.int32)
    for number, marker in enumerate(_firedrake.markers(mesh, "cell"), 1):
        region[mesh.cell_subset(marker).owned_indices] = number
    kernels.bisect_cells(x, vertices, region, float(cells), part)
    return part
