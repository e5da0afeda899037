"""Finds the interface, and its classes: the corners, edges and faces of the decomposition."""

from functools import reduce
from itertools import combinations

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fd_bddc.common import Indices, Mask, anywhere
from fd_bddc.substructuring.exchange import Exchange
from fd_bddc.substructuring.kernels import Kernels
from fd_bddc.substructuring.layout import Cells, Interface


def find_interface(cells: Cells, subdomain: Indices, exchange: Exchange) -> Interface:
    """The interface of the rank's subdomains. `exchange` is that of all nodes."""
    first = exchange.comm.exscan(int(subdomain.max(initial=-1)) + 1) or 0
    ends = np.tile(np.array([len(subdomain), -1], np.int32), (exchange.size, 1))
    kernels = Kernels(exchange.comm)
    kernels.range_at_nodes(*cells.nodes.shape, cells.nodes, subdomain, ends)
    lowest_sharer, highest_sharer = ends.T
    touched_ghosts = highest_sharer[exchange.owned:] >= 0
    shared = (lowest_sharer < highest_sharer).astype(np.int32)
    shared[exchange.owned:] = touched_ghosts
    on_interface = exchange.combine(shared, MPI.MAX) > 0
    on_interface &= ~reduce(np.logical_and, cells.fixed.T)
    on_interface[exchange.owned:] &= touched_ghosts
    nodes = np.flatnonzero(on_interface)
    exchange = exchange.select(nodes)

    # Each round finds every node's highest sharer that is not yet listed.
    touching, corners = _cells_at(cells, nodes, kernels)
    uses = np.flatnonzero(corners >= 0)
    node = corners.take(uses).astype(np.intp)
    sharer = first + subdomain.take(touching.take(uses // corners.shape[1])).astype(np.int64)
    columns: list[Indices] = []
    while not columns or anywhere(exchange.comm, len(node)):
        highest = np.full(len(nodes), -1, np.int64)
        np.maximum.at(highest, node, sharer)
        columns.append(exchange.combine(highest, MPI.MAX))
        left = sharer < highest[node]
        node, sharer = node[left], sharer[left]
    return Interface(nodes, exchange, np.column_stack(columns), first)


def _cells_at(cells: Cells, nodes: Indices, kernels: Kernels) -> tuple[Indices, Indices]:
    """The cells that touch some nodes, and where their corners stand among these, or -1."""
    index = np.full(len(cells.fixed), -1, np.int32)
    index[nodes] = np.arange(len(nodes))
    touching = np.flatnonzero(kernels.lowest_in_cells(cells.nodes, ~index) < 0)
    return touching, index.take(cells.nodes.take(touching, axis=0))


def find_classes(cells: Cells, interface: Interface, kinds: Indices, alone: Mask) -> Indices:
    """Label each interface node with the lowest global number in its class.

    A class is a connected set of nodes with the same sharers, the same Dirichlet fields and the
    same entry in `kinds`. Each node marked in `alone` is a class of its own.
    """
    count = len(interface.nodes)
    _, corners = _cells_at(cells, interface.nodes, Kernels(interface.exchange.comm))
    a, b = np.hstack([np.compress((u >= 0) & (v >= 0), [u, v], axis=1)
                      for u, v in combinations(corners.T, 2)]).astype(np.intp)
    keep = ~(alone[a] | alone[b])
    for key in (kinds, *interface.sharing.T, *cells.fixed[interface.nodes].T):
        a, b = a[keep], b[keep]
        keep = key[a] == key[b]
    pieces, piece = connected_components(
        sparse.coo_array((np.ones(keep.sum()), (a[keep], b[keep])), (count, count)), directed=False)

    # Another rank's cells may join what are two pieces here.
    labels = interface.exchange.global_numbers
    while True:
        lowest = np.full(pieces, np.iinfo(np.int64).max)
        np.minimum.at(lowest, piece, labels)
        labels = interface.exchange.combine(lowest[piece], MPI.MIN)
        if not anywhere(interface.exchange.comm, labels != lowest[piece]):
            return labels
