"""What the algebra needs to know of a decomposed mesh, as arrays on one rank."""

from dataclasses import dataclass

import numpy as np

from fd_bddc.common.arrays import Floats, Indices, Mask, offsets, ranges
from fd_bddc.substructuring.exchange import Exchange


@dataclass(frozen=True)
class Cells:
    """The rank's cells and their unknowns.

    A *work vector* holds the continuous unknowns node by node, ghosts included, then the others.
    """

    nodes: Indices
    """(cells, nodes a cell)."""
    unknowns: Indices
    """(cells, discontinuous unknowns a cell): their places in a work vector."""
    coordinates: Floats
    """(nodes, dimension)."""
    fixed: Mask
    """(nodes, continuous fields): whether there is a Dirichlet condition."""
    late: Mask
    """For each node, whether it is *late*: it has no pivot until its neighbours are eliminated, as
    a pressure has none."""


@dataclass(frozen=True)
class Interface:
    """The nodes that subdomains share, and are not wholly fixed."""

    nodes: Indices
    """Ascending, so that the owned ones come first."""
    exchange: Exchange
    sharing: Indices
    """(interface nodes, most sharers): global subdomain numbers, descending, padded with -1."""
    first_subdomain: int
    """The global number of the rank's first subdomain."""
    subdomains: int
    """How many subdomains the rank has."""

    def index_among(self, count: int) -> Indices:
        """For each of the rank's `count` nodes, its place in `nodes`, or -1."""
        index = np.full(count, -1, np.int32)
        index[self.nodes] = np.arange(len(self.nodes))
        return index


@dataclass(frozen=True)
class Classes:
    """The corners, edges and faces that the rank's interface nodes lie in."""

    sizes: Indices
    """How many nodes each has, on all ranks."""
    place: Indices
    """For each interface node, its number within its class, the same on all ranks."""
    exchange: Exchange

    def blocks(self, sizes: Indices, layers: int = 1) -> tuple[Indices, Exchange]:
        """Lay out `layers` square matrices on each class c, with ``sizes[c]`` rows, in one array.

        Returns where each class's entries start, and the exchange of these entries between ranks.
        """
        starts, comm = offsets(layers * sizes.astype(np.int64) ** 2), self.exchange.comm
        owned, ghosts = int(starts[self.exchange.owned]), slice(self.exchange.owned, None)
        numbers = self.exchange.broadcast((comm.exscan(owned) or 0) + starts[:-1])
        return starts, Exchange(comm, owned, ranges(numbers[ghosts], np.diff(starts)[ghosts]))


@dataclass(frozen=True)
class Constraints:
    """The primal constraints. Each is a weighted sum over one class of interface nodes."""

    node_class: Indices
    """For each interface node, the rank's number of its class."""
    first: Indices
    """Class c has the constraints from ``first[c]`` up to ``first[c + 1]``."""
    weights: Floats
    """(interface nodes, most constraints a class). Those of one class are orthogonal."""
    exchange: Exchange | None = None
    """The exchange of the constraints between ranks. None if they form no coarse problem, as for
    balancing Neumann–Neumann."""
    classes: Classes | None = None
    """None if `exchange` is."""

    @property
    def class_count(self) -> int:
        return len(self.first) - 1

    def class_means(self, values: Floats | Mask) -> Floats:
        """For each constraint, the mean over its class of some values at the interface nodes."""
        counts = np.diff(self.first)
        sums, sizes = (np.bincount(self.node_class, v, len(counts)) for v in (values, None))
        return np.repeat(sums / np.maximum(sizes, 1), counts)
