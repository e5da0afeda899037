"""Evaluates Functions at the nodes of a space on another mesh."""

import weakref
from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fd_bddc import _firedrake
from fd_bddc._firedrake import Mesh, Space
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.native import Library


def interpolated(function: fd.Function, V: Space) -> Floats:
    """A Function's values at the rank's own nodes of V, by Firedrake's interpolation.

    Nodes beyond the Function's mesh get the mean of the others.
    """
    if function.function_space().mesh() is V.mesh() and function.ufl_element() == V.ufl_element():
        return _firedrake.values_of(function)
    return interpolated_rows([function], V)[0]


def interpolated_rows(functions: Sequence[fd.Function], V: Space) -> Floats:
    """`interpolated` for several Functions of one space, in a row for each.

    The nodes of V are located only once.
    """
    source = fd.Function(functions[0].function_space())
    interpolate = _firedrake.interpolator(source, V.collapse(), allow_missing_dofs=True,
                                          default_missing_val=np.nan)
    rows = np.empty((len(functions), _firedrake.owned_nodes(V) * V.block_size))
    for row, function in zip(rows, functions, strict=True):
        _firedrake.set_values(source, _firedrake.values_of(function))
        values = interpolate().dat.data_ro
        missing, total = np.isnan(values), V.comm.allreduce
        mean = total(np.nansum(values, axis=0)) / np.maximum(total((~missing).sum(axis=0)), 1)
        row[:] = np.where(missing, mean, values).reshape(-1)
    return rows


class PiecewiseLinear:
    """P1 or P0 Functions on simplices, copied into arrays, which `transfer.cpp` evaluates anywhere.

    It does not keep their mesh alive.
    """

    def __init__(self, functions: Sequence[fd.Function]) -> None:
        V = functions[0].function_space()
        self._topology = weakref.ref(V.mesh().topology)
        self._shape = len(functions), V.block_size
        self._values = np.column_stack([f.dat.data_ro_with_halos for f in functions])
        self._nodes = _firedrake.cell_nodes(V)
        self._x, self._vertices = _geometry(V.mesh())
        if V.ufl_element().degree() == 0:  # Each corner has the cell's value.
            self._nodes = self._nodes.repeat(self._vertices.shape[1], axis=1)

    def on(self, V: Space) -> Floats:
        """The values at the rank's own nodes of V, which has the same degree.

        There is a column for each component of each Function. A node beyond the mesh takes its
        value from the nearest cell.
        """
        if V.mesh().topology is self._topology():
            return self._values[:_firedrake.owned_nodes(V)]
        points = _owned_points(V)
        x, vertices, values, nodes = self._cells_around(points, V.comm)
        result = np.zeros((len(points), values.shape[1]))
        Library(Path(__file__).with_name("transfer.cpp"), V.comm, "transfers").evaluate(
            x, vertices, nodes, values, points, result)
        return result

    def rows_on(self, V: Space) -> Floats:
        """The values that `on` gives, in a row for each Function."""
        values = self.on(V)
        return values.reshape(len(values), *self._shape).swapaxes(0, 1).reshape(self._shape[0], -1)

    def _cells_around(self, points: Floats,
                      comm: MPI.Comm) -> tuple[Floats, Indices, Floats, Indices]:
        """Gather the cells of all ranks that come near the bounding box of this rank's points.

        Returns coordinates, each cell's vertices among them, values, and each cell's nodes among
        these.
        """
        if comm.size == 1:
            return self._x, self._vertices, self._values, self._nodes
        corners, values = self._x[self._vertices], self._values[self._nodes]
        low, high = corners.min(axis=1), corners.max(axis=1)
        margin = high - low
        if corners.shape[1] <= corners.shape[2]:  # The box of a surface's cell may be flat.
            margin = margin.max(axis=1, keepdims=True)
        low, high = low - margin, high + margin
        boxes = comm.allgather((points.min(axis=0, initial=np.inf),
                                points.max(axis=0, initial=-np.inf)))
        wanted = (((high >= first) & (low <= last)).all(axis=1) for first, last in boxes)
        received = comm.alltoall([(corners[cells], values[cells]) for cells in wanted])
        corners, values = (np.concatenate(part) for part in zip(*received, strict=True))
        numbers = np.arange(len(values) * values.shape[1]).reshape(values.shape[:2])
        return (corners.reshape(-1, points.shape[1]), numbers,
                values.reshape(-1, values.shape[2]), numbers)


def _owned_points(V: Space) -> Floats:
    """Where the rank's own nodes of a P1 or P0 space are."""
    owned, nodes = _firedrake.owned_nodes(V), _firedrake.cell_nodes(V)
    x, vertices = _geometry(V.mesh())
    if V.ufl_element().degree() == 0:
        return x[vertices[np.argsort(nodes[:, 0])]].mean(axis=1)
    vertex = np.arange(max(nodes.max(initial=-1) + 1, owned), dtype=vertices.dtype)
    if not np.array_equal(nodes, vertices):
        vertex[nodes] = vertices
    return x.take(vertex[:owned], axis=0)


def _geometry(mesh: Mesh) -> tuple[Floats, Indices]:
    """Coordinates, and the owned cells' vertices among them, in the order of the P1 nodes."""
    coordinates = mesh.coordinates
    if coordinates.ufl_element().degree() > 1:
        coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(coordinates)
    return (coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension).copy(),
            _firedrake.cell_nodes(coordinates.function_space()))
