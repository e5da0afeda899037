"""Chooses the primal constraints of each interface class."""

import numpy as np
from scipy import sparse

from fd_bddc.common import Floats, Indices, Mask, offsets, ranges
from fd_bddc.subdomains.interface import find_classes
from fd_bddc.substructuring.exchange import Exchange
from fd_bddc.substructuring.layout import Cells, Constraints, Interface


def primal_constraints(cells: Cells, interface: Interface, subdomains: int, primal: str,
                       dimension: int, on_boundary: Mask) -> tuple[Constraints, Mask]:
    """The constraints for a value of ``fd_bddc_primal``, and which interface nodes are corners.

    `on_boundary` marks interface nodes for which the outside counts as one more sharer.
    """
    exchange = interface.exchange
    multiplicity = (interface.sharing >= 0).sum(axis=1)
    sides = multiplicity + on_boundary
    alone = sides > dimension if dimension < 3 else np.zeros(len(sides), bool)
    labels = find_classes(cells, interface, on_boundary.astype(int), alone)

    # The rank of a class's highest sharer sees all of it, and decides for the others.
    highest = interface.sharing[:, 0] - interface.first_subdomain
    mine = (highest >= 0) & (highest < subdomains)
    _, member, node_class, sizes = np.unique(
        labels + ~mine * exchange.global_size,
        return_index=True, return_inverse=True, return_counts=True)
    is_corner = (sizes == 1) & (alone | (sides > 2))[member]
    weights = np.zeros((len(labels), dimension if primal == "moments" else 1))
    weights[:, 0] = (multiplicity > 1) / sizes[node_class]
    if primal == "corners":
        # A class keeps its average if no corner ties its subdomains together, as between strips.
        tied = _under_a_corner(interface.sharing[member], is_corner)
        weights[(tied & ~is_corner)[node_class]] = 0
    elif primal == "moments":
        extent = np.where(sides == 2, dimension - 1, 1) * (multiplicity > 1)
        _add_moments(weights, cells.coordinates[interface.nodes], node_class, extent)

    counts = np.sum([np.bincount(node_class, w != 0, len(sizes)) > 0 for w in weights.T], axis=0)
    owned_classes = int(mine[member].sum())
    first = offsets(counts)
    owned = int(first[owned_classes])
    start = exchange.comm.exscan(owned) or 0
    decided = np.column_stack([(start + first[:-1])[node_class], counts[node_class],
                               is_corner[node_class], weights])
    decided = exchange.combine(np.ascontiguousarray(decided * mine[:, None]))
    numbers, counts = decided[member, :2].astype(np.int64).T
    ghosts = ranges(numbers[owned_classes:], counts[owned_classes:])
    constraints = Constraints(node_class, offsets(counts), decided[:, 3:],
                              Exchange(exchange.comm, owned, ghosts))
    return constraints, decided[:, 2] > 0


def mean_constraints(interface: Interface) -> Constraints:
    """One constraint a subdomain, its interface's sum. It splits the constants off S_i."""
    nodes = len(interface.nodes)
    return Constraints(np.zeros(nodes, int), np.array([0, 1]), np.ones((nodes, 1)))


def _under_a_corner(sharing: Indices, is_corner: Mask) -> Mask:
    """For each class, whether all of its sharers have one corner in common."""
    classes, places = np.nonzero(sharing >= 0)
    incidence = sparse.csr_array((np.ones(len(classes)), (classes, sharing[classes, places])),
                                 (len(sharing), sharing.max(initial=0) + 1))
    common = (incidence @ incidence[np.flatnonzero(is_corner)].T).tocoo()
    tied = np.zeros(len(sharing), bool)
    tied[common.row[common.data == (sharing >= 0).sum(axis=1)[common.row]]] = True
    return tied


def _add_moments(weights: Floats, x: Floats, node_class: Indices, extent: Indices) -> None:
    """Fill the further columns with up to `extent` coordinates, orthogonalised class by class."""

    def total(values: Floats) -> Floats:
        return np.bincount(node_class, values).astype(float)[node_class]

    def remove(direction: Floats, values: Floats) -> Floats:
        square = total(direction ** 2)
        return values - direction * total(direction * values) / np.where(square > 0, square, 1)

    ones, nodes = np.ones(len(x)), np.arange(len(x))
    columns = [remove(ones, remove(ones, coordinate)) for coordinate in x.T]
    sizes, spread = total(ones), sum(total(c ** 2) for c in columns)
    for j in range(1, weights.shape[1]):
        # Take the widest axis. The bias breaks ties alike in translated classes.
        squares = np.array([total(c ** 2) for c in columns])
        axis = (squares * (1 - 1e-6 * np.arange(len(columns)))[:, None]).argmax(axis=0)
        direction, square = np.array(columns)[axis, nodes], squares[axis, nodes]
        usable = (j <= extent) & (j < sizes) & (square > 1e-8 * spread)
        weights[usable, j] = direction[usable] / np.sqrt(square * sizes)[usable]
        columns = [remove(direction, c) for c in columns]
