"""Finds the interface, and its classes: the corners, edges and faces of the decomposition."""

from functools import reduce
from itertools import combinations

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fd_bddc.common import Indices, Mask, anywhere
from fd_bddc.substructuring.exchange import Exchange
from fd_bddc.substructuring.layout import Cells, Interface


def find_interface(cells: Cells, subdomain: Indices, exchange: Exchange) -> Interface:
    """The interface of the rank's subdomains. `exchange` is that of all nodes."""
    first = exchange.comm.exscan(int(subdomain.max(initial=-1)) + 1) or 0
    some_sharer = np.full(exchange.size, -1, np.int32)
    for corner in cells.nodes.T:
        some_sharer[corner] = subdomain
    shared = np.zeros(exchange.size, np.int32)
    for corner in cells.nodes.T:
        shared[corner[some_sharer[corner] != subdomain]] = 1
    shared[exchange.owned:] = some_sharer[exchange.owned:] >= 0
    on_interface = exchange.combine(shared, MPI.MAX) > 0
    on_interface &= ~reduce(np.logical_and, cells.fixed.T)
    on_interface[exchange.owned:] &= some_sharer[exchange.owned:] >= 0
    nodes = np.flatnonzero(on_interface)
    exchange = exchange.select(nodes)

    # Each round finds every node's highest sharer that is not yet listed.
    cell, corner = np.divmod(np.flatnonzero(on_interface[cells.nodes]), cells.nodes.shape[1])
    node = (np.cumsum(on_interface) - 1)[cells.nodes[cell, corner]]
    sharer = first + subdomain[cell].astype(np.int64)
    columns: list[Indices] = []
    while not columns or anywhere(exchange.comm, len(node)):
        highest = np.full(len(nodes), -1, np.int64)
        np.maximum.at(highest, node, sharer)
        columns.append(exchange.combine(highest, MPI.MAX))
        left = sharer < highest[node]
        node, sharer = node[left], sharer[left]
    return Interface(nodes, exchange, np.column_stack(columns), first)


def find_classes(cells: Cells, interface: Interface, kinds: Indices, alone: Mask) -> Indices:
    """Label each interface node with the lowest global number in its class.

    A class is a connected set of nodes with the same sharers, the same Dirichlet fields and the
    same entry in `kinds`. Each node marked in `alone` is a class of its own.
    """
    count = len(interface.nodes)
    index = np.full(len(cells.fixed), -1, np.int32)
    index[interface.nodes[~alone]] = np.flatnonzero(~alone)
    corners = [index[corner] for corner in cells.nodes.T]
    touching = np.flatnonzero(sum((corner >= 0).view(np.uint8) for corner in corners) > 1)
    a, b = np.hstack([[u[touching], v[touching]] for u, v in combinations(corners, 2)])
    keep = (a >= 0) & (b >= 0)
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
