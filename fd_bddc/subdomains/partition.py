"""Splits each rank's cells into connected subdomains."""

from math import factorial

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fd_bddc import _firedrake
from fd_bddc._firedrake import Mesh, Space
from fd_bddc._firedrake.plex import cell_regions, first_vertices
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.events import event
from fd_bddc.native import Library
from fd_bddc.subdomains.kernels import mesh_kernels

_BINS = 1 << 18  # Coordinates closer than this fraction of the domain lie on one grid line.


class Partition:
    """Subdomains that are `size` cells across on a grid, and `size_off_grid` on other meshes.

    If `labels` is not None, it is the user's DG0 function of subdomain numbers. Either way, each
    subdomain is connected through the nodes of `V`. The rank has `nodes` of those, ghosts included.
    """

    @event("BDDCPartition")
    def __init__(self, V: Space, nodes: int, size: int, size_off_grid: int, labels: object) -> None:
        mesh = V.mesh()
        kernels = mesh_kernels(mesh.comm)
        #: The mesh's coordinates, or those with which it was made if it is a grid that has been
        #: moved since.
        self.coordinates = mesh.coordinates
        #: Whether subdomains may be translates of each other.
        self.alike = True
        self.size = size
        if labels is not None:
            part = _given_parts(mesh, labels)
        elif lines := _grid_lines(_vertices(self.coordinates), mesh.comm):
            part = _boxes(self.coordinates, lines, size, kernels)
        elif (_grid_lines(first_vertices(mesh), mesh.comm)
              and (first := _firedrake.first_coordinates(mesh)) is not None):
            self.coordinates = first
            part = _boxes(first, _grid_lines(_vertices(first), mesh.comm), size, kernels)
        else:
            self.alike, self.size = False, size_off_grid
            part = _bisection(mesh, self.size, kernels)

        #: The subdomain of each owned cell, numbered from zero on each rank.
        self.subdomain = part.astype(np.int32, copy=False)
        kernels.connect_parts(_firedrake.cell_nodes(V), nodes, self.subdomain)


def _vertices(coordinates: fd.Function) -> Floats:
    return coordinates.dat.data_ro_with_halos.reshape(-1, coordinates.function_space().block_size)


def _given_parts(mesh: Mesh, labels: object) -> Indices:
    if not (isinstance(labels, fd.Function) and labels.function_space().mesh() is mesh
            and labels.ufl_shape == ()
            and labels.function_space().finat_element.space_dimension() == 1):
        raise ValueError(f'appctx["fd_bddc_partition"] = {labels!r} is not a DG0 Function on the '
                         "form's mesh. Give one that holds each cell's subdomain number.")
    cells = _firedrake.cell_nodes(labels.function_space())[:, 0]
    return np.unique(labels.dat.data_ro[cells], return_inverse=True)[1]


def _grid_lines(x: Floats, comm: MPI.Comm) -> list[Indices]:
    """For each axis, the grid line that each vertex lies on. Empty if the mesh is no grid.

    It counts as one if its vertices fill a quarter or more of the crossings of these lines.
    """
    vertices, axes, points = comm.allreduce(len(x)), [], 1
    for axis in x.T:
        axis = np.ascontiguousarray(axis)
        low = comm.allreduce(axis.min(initial=np.inf), MPI.MIN)
        width = comm.allreduce(axis.max(initial=-np.inf), MPI.MAX) - low
        # The offset keeps the fractions of a regular grid away from the jumps.
        bins = ((axis - low) * (_BINS / (width or 1)) + 0.3183).astype(np.int32)
        occupied = np.zeros(_BINS + 1, np.uint8)
        occupied[bins] = 1
        comm.Allreduce(MPI.IN_PLACE, occupied, MPI.MAX)
        points *= int(np.count_nonzero(occupied))
        if points > 4 * vertices:
            return []
        axes.append((occupied, bins))
    return [(np.cumsum(occupied, dtype=np.int32) - 1).take(bins) for occupied, bins in axes]


def _boxes(coordinates: fd.Function, lines: list[Indices], size: int, kernels: Library) -> Indices:
    """The paper's squares. A cell lies in the box of its lowest corner."""
    vertices = _firedrake.cell_nodes(coordinates.function_space())
    box, lowest = np.zeros((2, len(vertices)), np.int32)
    for line in lines:
        kernels.lowest_in_cells(vertices, line // size, lowest)
        box *= line.max(initial=0) // size + 1
        box += lowest
    return box


def _bisection(mesh: Mesh, size: int, kernels: Library) -> Indices:
    """Recursive coordinate bisection of each marked region.

    Coefficients jump between regions, and BDDC is robust to jumps between subdomains.
    """
    vertices = _firedrake.cell_nodes(mesh.coordinates.function_space())
    dimension = mesh.topological_dimension
    cells = size ** dimension * (factorial(dimension) if mesh.ufl_cell().is_simplex else 1)
    part = np.empty(len(vertices), np.int32)
    kernels.bisect_cells(_vertices(mesh.coordinates), vertices, cell_regions(mesh), float(cells),
                         part)
    return part
