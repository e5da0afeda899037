"""Communication between the copies that several ranks hold of one item."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from fd_bddc.common import Indices, interleave, offsets

_UNITS = {"float64": MPI.DOUBLE, "int32": MPI.INT, "int64": MPI.INT64_T}


class Exchange:
    """A rank's items: the `owned` ones, then copies of those with the global numbers `ghosts`.

    The methods are collective, and work in place on contiguous arrays with a row for each item.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ghosts: Indices) -> None:
        self.comm = comm
        self.owned = owned
        self.size = owned + len(ghosts)
        self._starts = offsets(np.array(comm.allgather(owned)))
        self.global_size = int(self._starts[-1])
        self._ghosts = ghosts
        self._forests: dict[int, PETSc.SF] = {}

    @property
    def global_numbers(self) -> Indices:
        return np.concatenate([self._starts[self.comm.rank] + np.arange(self.owned), self._ghosts])

    def select(self, items: Indices) -> "Exchange":
        """The exchange of some items, in ascending order. Owners must select what others do."""
        owned = int(np.searchsorted(items, self.owned))
        numbers = np.zeros(self.size, np.int64)
        numbers[items[:owned]] = (self.comm.exscan(owned) or 0) + np.arange(owned)
        return Exchange(self.comm, owned, self.broadcast(numbers)[items[owned:]])

    def reduce(self, values: NDArray[Any], op: MPI.Op = MPI.SUM) -> NDArray[Any]:
        """Fold the ghosts' values into their owners'."""
        if self.comm.size > 1:
            forest, unit, roots, leaves = self._arguments(values)
            forest.reduceBegin(unit, leaves, roots, op)
            forest.reduceEnd(unit, leaves, roots, op)
        return values

    def broadcast(self, values: NDArray[Any]) -> NDArray[Any]:
        """Give the ghosts their owners' values."""
        if self.comm.size > 1:
            forest, unit, roots, leaves = self._arguments(values)
            forest.bcastBegin(unit, roots, leaves, MPI.REPLACE)
            forest.bcastEnd(unit, roots, leaves, MPI.REPLACE)
        return values

    def combine(self, values: NDArray[Any], op: MPI.Op = MPI.SUM) -> NDArray[Any]:
        """Give every copy the reduction over all copies."""
        return self.broadcast(self.reduce(values, op))

    def _arguments(self, values: NDArray[Any]) -> tuple[Any, ...]:
        width = int(np.prod(values.shape[1:]))
        if width not in self._forests:
            ghosts = self._ghosts
            ranks = np.searchsorted(self._starts, ghosts, side="right") - 1
            remote = np.column_stack(
                [np.repeat(ranks, width), interleave(ghosts - self._starts[ranks], width)])
            self._forests[width] = PETSc.SF().create(self.comm)
            self._forests[width].setGraph(self.owned * width, None, remote.astype(PETSc.IntType))
        return (self._forests[width], _UNITS[values.dtype.name],
                values[:self.owned], values[self.owned:])


class Restriction:
    """The paper's matrices R_i, stacked: from a global vector to a broken one.

    A global vector is a rank's owned part, flat. A broken vector lists the items `numbers` of
    the rank's subdomains in turn. Each item has `fields` adjacent values.
    """

    def __init__(self, exchange: Exchange, numbers: Indices, fields: int) -> None:
        self.exchange = exchange
        self.numbers = numbers
        self.fields = fields
        self.unknowns = interleave(numbers.astype(np.intp), fields)

    def with_ghosts(self, vector: NDArray[Any]) -> NDArray[Any]:
        """A global vector as rows, those of the ghosts included."""
        if self.exchange.comm.size == 1:
            return vector.reshape(-1, self.fields)
        local = np.empty((self.exchange.size, self.fields))
        local[:self.exchange.owned] = vector.reshape(-1, self.fields)
        return self.exchange.broadcast(local)

    def restrict(self, vector: NDArray[Any]) -> NDArray[Any]:
        """R x."""
        return self.with_ghosts(vector).take(self.unknowns)

    def sum_on_rank(self, broken: NDArray[Any]) -> NDArray[Any]:
        """The rank's own terms of Rᵀ x, at the ghosts too."""
        return np.bincount(self.unknowns, broken, self.exchange.size * self.fields).astype(
            float, copy=False)

    def assemble(self, broken: NDArray[Any]) -> NDArray[Any]:
        """Rᵀ x."""
        sums = self.sum_on_rank(broken).reshape(-1, self.fields)
        return self.exchange.reduce(sums)[:self.exchange.owned].ravel()
