"""Carries a solution to another mesh or space, where it is the initial guess."""

import weakref
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fd_bddc import _firedrake
from fd_bddc._firedrake import Mesh, Space
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.native import Library
from fd_bddc.problems.sampling import is_scalar_p1
from fd_bddc.solutions.solution import Solution


class Guess:
    """Functions of one space. The meshes need not be nested, nor distributed alike."""

    def __init__(self, *functions: fd.Function, arrays_only: bool = False) -> None:
        """With `arrays_only`, scalar P1 functions do not keep their mesh alive."""
        V = functions[0].function_space()
        if anywhere(V.comm, [not np.isfinite(_firedrake.values_of(f)).all() for f in functions]):
            raise ValueError("initial_guess holds a NaN or an infinity. Give another, or None.")
        self._layout = _layout(V)
        self._linear = _PiecewiseLinear(functions) if is_scalar_p1(V) else None
        self._functions = () if self._linear and arrays_only else functions
        #: Whether the state shows its multiplier, because it exceeds its bounds by γ times that.
        self.penalised = False

    @classmethod
    def of(cls, solution: Solution, arrays_only: bool = False) -> "Guess":
        """State and adjoint, and the state's multiplier unless that is zero."""
        functions, multiplier = [solution.state, solution.adjoint], solution.state_multiplier
        if multiplier is not None and anywhere(multiplier.comm, multiplier.dat.data_ro):
            functions.append(multiplier)
        guess = cls(*functions, arrays_only=arrays_only)
        guess.penalised = solution.state_violation > 0
        return guess

    @event("NewtonTransfer")
    def on(self, V: Space) -> list[Floats]:
        """The rank's own unknowns of each function in V.

        A guess serves once: it lets go of its arrays, which would last through the solve.
        """
        linear, functions, self._linear, self._functions = self._linear, self._functions, None, ()
        if _layout(V)[0] != self._layout[0]:
            raise ValueError("initial_guess lives on a mesh of another dimension. Give a solution "
                             "on a mesh of the same domain.")
        if _layout(V) != self._layout or not (functions or is_scalar_p1(V)):
            raise ValueError("initial_guess has a state of another kind than the problem's. Give a "
                             "solution with the same fields, or None.")
        if linear and is_scalar_p1(V):
            return list(linear.on(V).T)
        return [np.concatenate([_interpolated(part, field) for part, field
                                in zip(function.subfunctions, V, strict=True)])
                for function in functions]


def _layout(V: Space) -> tuple[tuple[int, int], list[tuple[int, ...]]]:
    """The dimensions of a space's mesh, and the shapes of its fields."""
    mesh = V[0].mesh()
    return ((mesh.topological_dimension, mesh.geometric_dimension),
            [field.value_shape for field in V])


def _interpolated(function: fd.Function, V: Space) -> Floats:
    """Firedrake's interpolation. Nodes beyond the function's mesh get the mean of the others."""
    if function.function_space().mesh() is V.mesh() and function.ufl_element() == V.ufl_element():
        return _firedrake.values_of(function)
    values = fd.assemble(fd.interpolate(function, V.collapse(), allow_missing_dofs=True,
                                        default_missing_val=np.nan)).dat.data_ro
    missing, total = np.isnan(values), V.comm.allreduce
    mean = total(np.nansum(values, axis=0)) / np.maximum(total((~missing).sum(axis=0)), 1)
    return np.where(missing, mean, values).reshape(-1)


class _PiecewiseLinear:
    """Scalar P1 functions on simplices as arrays, which compiled code evaluates anywhere."""

    def __init__(self, functions: tuple[fd.Function, ...]) -> None:
        V = functions[0].function_space()
        self._topology = weakref.ref(V.mesh().topology)
        self._values = np.column_stack([f.dat.data_ro_with_halos for f in functions])
        self._nodes = _firedrake.cell_nodes(V)
        self._x, self._vertices = _geometry(V.mesh())

    def on(self, V: Space) -> Floats:
        """The values at the owned nodes of a P1 space, or at the nearest cell beyond the mesh."""
        owned, nodes = _firedrake.owned_nodes(V), _firedrake.cell_nodes(V)
        if V.mesh().topology is self._topology():
            return self._values[:owned]
        x, vertices = _geometry(V.mesh())
        vertex = np.arange(max(nodes.max(initial=-1) + 1, owned), dtype=vertices.dtype)
        if not np.array_equal(nodes, vertices):
            vertex[nodes] = vertices
        points = x.take(vertex[:owned], axis=0)
        x, vertices, values, nodes = self._cells_around(points, V.comm)
        result = np.zeros((len(points), values.shape[1]))
        Library(Path(__file__).with_suffix(".cpp"), V.comm, "transfers").evaluate(
            x, vertices, nodes, values, points, result)
        return result

    def _cells_around(self, points: Floats,
                      comm: MPI.Comm) -> tuple[Floats, Indices, Floats, Indices]:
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
        numbers = np.arange(len(values) * values.shape[1]).reshape(values.shape[:2])
        return (corners.reshape(-1, points.shape[1]), numbers,
                values.reshape(-1, values.shape[2]), numbers)


def _geometry(mesh: Mesh) -> tuple[Floats, Indices]:
    """Coordinates, and the owned cells' vertices among them, in the order of the P1 nodes."""
    coordinates = mesh.coordinates
    if coordinates.ufl_element().degree() > 1:
        coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(coordinates)
    return (coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension).copy(),
            _firedrake.cell_nodes(coordinates.function_space()))
