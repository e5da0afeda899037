"""Communication between the copies that several ranks hold of one item."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from fd_bddc.common.arrays import Floats, Indices, by_item, interleave, offsets
from fd_bddc.substructuring.kernels import solver_kernels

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
        """The exchange of some of the items, which are listed in ascending order.

        An item that any rank selects as a ghost must be selected by its owner too.
        """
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
        """The star forest for rows of this width, the MPI type, and the owned and ghost rows."""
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
    the rank's subdomains in turn. Each item has `fields` adjacent values. An array with two axes
    has a vector in each column.
    """

    def __init__(self, exchange: Exchange, numbers: Indices, fields: int) -> None:
        self.exchange = exchange
        self.numbers = numbers.astype(np.int32, copy=False)
        self.fields = fields
        self._kernels = solver_kernels(exchange.comm)

    def restrict(self, vector: Floats) -> Floats:
        """R x."""
        if self.exchange.comm.size == 1:
            return self.restrict_on_rank(vector)
        with_ghosts = np.empty((self.exchange.size * self.fields, *vector.shape[1:]))
        with_ghosts[:len(vector)] = vector
        self.exchange.broadcast(by_item(with_ghosts, self.fields))
        return self.restrict_on_rank(with_ghosts)

    def restrict_on_rank(self, with_ghosts: Floats) -> Floats:
        """R x, for an x that has its ghosts."""
        broken = np.empty((len(self.numbers) * self.fields, *with_ghosts.shape[1:]))
        self._kernels.take_rows(self.numbers, by_item(with_ghosts, self.fields), broken.reshape(-1))
        return broken

    def sum_on_rank(self, broken: Floats) -> Floats:
        """The rank's own terms of Rᵀ x, at the ghosts too."""
        sums = np.zeros((self.exchange.size * self.fields, *broken.shape[1:]))
        self._kernels.add_rows(self.numbers, broken.reshape(-1), by_item(sums, self.fields))
        return sums

    def assemble(self, broken: Floats) -> Floats:
        """Rᵀ x."""
        sums = self.sum_on_rank(broken)
        self.exchange.reduce(by_item(sums, self.fields))
        return sums[:self.exchange.owned * self.fields]


class Gathering:
    """Moves the `count` items of each rank to the first rank of its `team`, in order, and back.

    The ranks of a team are consecutive, so the items keep their global numbers.
    """

    def __init__(self, comm: MPI.Comm, team: int, count: int) -> None:
        teams, counts = np.array(comm.allgather((team, count))).T
        members, starts = np.flatnonzero(teams == team), offsets(counts)
        #: The global number of the rank's first item, and how many it holds after `gather`.
        self.first = int(starts[comm.rank])
        self.count = int(counts[members].sum()) if members[0] == comm.rank else 0
        self._exchange = Exchange(comm, count, self.first + np.arange(count, self.count))

    def gather(self, values: NDArray[Any]) -> NDArray[Any]:
        """The team's rows on its first rank, and no rows on the others. Collective."""
        if self._exchange.comm.size == 1:
            return values
        gathered = np.empty((self._exchange.size, *values.shape[1:]), values.dtype)
        gathered[:len(values)] = values
        return self._exchange.broadcast(gathered)[:self.count]

    def scatter(self, gathered: Floats) -> Floats:
        """The inverse of `gather`."""
        values = np.zeros((self._exchange.size, *gathered.shape[1:]))
        values[:self.count] = gathered
        return self._exchange.reduce(values)[:self._exchange.owned]
