"""Finds the interface, and its classes: the corners, edges and faces of the decomposition."""

from functools import reduce

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Indices, Mask
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.subdomains.kernels import mesh_kernels
from fd_bddc.substructuring.exchange import Exchange
from fd_bddc.substructuring.layout import Cells, Interface


@event("BDDCInterface")
def find_interface(cells: Cells, subdomain: Indices, exchange: Exchange,
                   also: Mask | None = None) -> Interface:
    """The interface of the rank's subdomains. `exchange` is that of all nodes.

    The nodes marked in `also` are put on it even if they have only one sharer.
    """
    comm = exchange.comm
    count = int(subdomain.max(initial=-1)) + 1
    first = comm.exscan(count) or 0
    one_sharer = np.empty(exchange.size, np.int32)
    more = mesh_kernels(comm).find_sharers(cells.nodes, subdomain, one_sharer).reshape(-1, 2)
    touched = one_sharer >= 0
    sharers = (np.bincount(more[:, 0], minlength=exchange.size) + touched).astype(np.int32)
    # A ghost that one subdomain has to itself must still reach its owner.
    sharers[exchange.owned:] *= 2
    if also is not None:
        sharers[also] = 2
    on_interface = exchange.combine(sharers, MPI.MAX) > 1
    on_interface &= ~reduce(np.logical_and, cells.fixed.T)
    on_interface[exchange.owned:] &= touched[exchange.owned:]
    nodes = np.flatnonzero(on_interface)
    exchange = exchange.select(nodes)

    mine = nodes[touched[nodes]]
    node, sharer = np.vstack([np.column_stack([mine, one_sharer[mine]]),
                              more[on_interface[more[:, 0]]]]).astype(np.int64).T
    node, sharer = (np.cumsum(on_interface) - 1)[node], first + sharer
    # Each round finds every node's highest sharer that is not yet listed.
    columns: list[Indices] = []
    while not columns or anywhere(comm, len(node)):
        highest = np.full(len(nodes), -1, np.int64)
        np.maximum.at(highest, node, sharer)
        columns.append(exchange.combine(highest, MPI.MAX))
        left = sharer < highest[node]
        node, sharer = node[left], sharer[left]
    return Interface(nodes, exchange, np.column_stack(columns), first, count)


def find_classes(cells: Cells, interface: Interface, kinds: Indices, alone: Mask) -> Indices:
    """Label each interface node with the lowest global number in its class.

    A class is a connected set of nodes with the same sharers, the same Dirichlet fields and the
    same entry in `kinds`. Each node marked in `alone` is a class of its own.
    """
    exchange = interface.exchange
    kinds = np.where(alone, ~np.arange(len(alone)), kinds)
    keys = np.column_stack([kinds, interface.sharing, cells.fixed[interface.nodes]])
    piece = np.empty(len(keys), np.int32)
    mesh_kernels(exchange.comm).join_equal_neighbours(
        cells.nodes, interface.index_among(len(cells.fixed)), keys, piece)

    # Another rank's cells may join what are two pieces here.
    labels = exchange.global_numbers
    while True:
        lowest = np.full(len(piece), np.iinfo(np.int64).max)
        np.minimum.at(lowest, piece, labels)
        labels = exchange.combine(lowest[piece], MPI.MIN)
        if not anywhere(exchange.comm, labels != lowest[piece]):
            return labels
