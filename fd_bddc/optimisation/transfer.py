"""Carries a state and an adjoint to another mesh, as arrays that keep no mesh alive."""

import weakref
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from fd_bddc.common import Floats, Indices, anywhere, event
from fd_bddc.native import Library


class Guess:
    """Two P1 functions. The meshes need not be nested, nor distributed alike."""

    def __init__(self, state: Any, adjoint: Any) -> None:
        V = state.function_space()
        self._topology = weakref.ref(V.mesh().topology)
        self._owned = V.node_set.size
        self._values = np.column_stack([f.dat.data_ro_with_halos for f in (state, adjoint)])
        self._nodes = V.cell_node_map().values
        self._x, self._vertices = _geometry(V.mesh())
        if anywhere(V.comm, ~np.isfinite(self._values)):
            raise ValueError("initial_guess holds a NaN or an infinity. Give another, or None.")

    @event("NewtonTransfer")
    def on(self, V: Any) -> tuple[Floats, Floats]:
        """The values at the owned nodes of a P1 space, or at the nearest cell beyond the mesh.

        A guess serves once: it lets go of its arrays, which would last through the solve.
        """
        same = V.mesh().topology is self._topology()
        state, adjoint = (self._values[:self._owned] if same else self._interpolate(V)).T
        del self._values, self._nodes, self._x, self._vertices
        return state, adjoint

    def _interpolate(self, V: Any) -> Floats:
        x, vertices = _geometry(V.mesh())
        if (x.shape[1], vertices.shape[1]) != (self._x.shape[1], self._vertices.shape[1]):
            raise ValueError("initial_guess lives on a mesh of another dimension. Give a solution "
                             "on a mesh of the same domain.")
        vertex = np.arange(V.node_set.total_size, dtype=vertices.dtype)
        if not np.array_equal(V.cell_node_map().values, vertices):
            vertex[V.cell_node_map().values] = vertices
        points = x.take(vertex[:V.node_set.size], axis=0)
        x, vertices, values, nodes = self._cells_around(points, V.comm)
        result = np.zeros((len(points), 2))
        Library(Path(__file__).with_suffix(".cpp"), V.comm).evaluate(
            x, vertices, nodes, values, points, result)
        return result

    def _cells_around(self, points: Floats, comm: Any) -> tuple[Floats, Indices, Floats, Indices]:
        """The cells of all ranks that meet the bounding box of this rank's points."""
        if comm.size == 1:
            return self._x, self._vertices, self._values, self._nodes
        corners, values = self._x[self._vertices], self._values[self._nodes]
        low, high = corners.min(axis=1), corners.max(axis=1)
        low, high = 2 * low - high, 2 * high - low
        boxes = comm.allgather((points.min(axis=0, initial=np.inf),
                                points.max(axis=0, initial=-np.inf)))
        wanted = (((high >= first) & (low <= last)).all(axis=1) for first, last in boxes)
        received = comm.alltoall([(corners[cells], values[cells]) for cells in wanted])
        corners, values = (np.concatenate(part) for part in zip(*received, strict=True))
        numbers = np.arange(values.size // 2).reshape(values.shape[:2])
        return corners.reshape(-1, points.shape[1]), numbers, values.reshape(-1, 2), numbers


def _geometry(mesh: Any) -> tuple[Floats, Indices]:
    """Coordinates, and the owned cells' vertices among them, in the order of the P1 nodes."""
    coordinates = mesh.coordinates
    if coordinates.ufl_element().degree() > 1:
        coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(coordinates)
    return (coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension).copy(),
            coordinates.cell_node_map().values)
