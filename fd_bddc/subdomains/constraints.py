"""Chooses the primal constraints of each interface class."""


import numpy as np
from mpi4py import MPI
from scipy import sparse

from fd_bddc.common.arrays import Indices, Mask, offsets, places_in_runs, ranges
from fd_bddc.common.events import event
from fd_bddc.subdomains.class_weights import ClassWeights
from fd_bddc.subdomains.interface import find_classes
from fd_bddc.subdomains.primal_space import PrimalSpace, Reinforcement
from fd_bddc.substructuring.exchange import Exchange
from fd_bddc.substructuring.layout import Cells, Classes, Constraints, Interface


@event("BDDCConstraints")
def primal_constraints(cells: Cells, interface: Interface,
                       space: PrimalSpace) -> tuple[Constraints, Mask]:
    """The constraints that a space asks for, and which interface nodes are corners. Collective.

    The nodes are sorted into classes. A class gets the average, and then weights for its moments,
    fluxes, motions and adaptive constraints, as far as these are independent on it.
    """
    exchange = interface.exchange
    multiplicity = (interface.sharing >= 0).sum(axis=1)
    sides = multiplicity + space.on_boundary
    # The nodes that are classes of their own: corners in 1D and 2D, and those made primal since.
    alone = (sides > space.dimension) & (space.dimension < 3)
    alone |= (space.reinforcement == Reinforcement.OWN_VALUE) | space.held
    stranded = cells.late[interface.nodes] & (multiplicity == 1)
    alone |= stranded
    labels = find_classes(cells, interface, space.on_boundary + 2 * space.groups, alone)

    # The rank of a class's highest sharer sees all of it, and decides for the others.
    highest = interface.sharing[:, 0] - interface.first_subdomain
    mine = (highest >= 0) & (highest < interface.subdomains)
    _, member, node_class, sizes = np.unique(
        labels + ~mine * exchange.global_size,
        return_index=True, return_inverse=True, return_counts=True)
    components = [space.components == c for c in range(space.components.max(initial=0) + 1)]
    is_point = sizes == sum(np.bincount(node_class, c, len(sizes)) > 0 for c in components)
    is_corner = is_point & (alone | (sides > 2))[member]
    reinforced = np.bincount(node_class, space.reinforcement + space.held, len(sizes)) > 0

    # `member` is one node of each class.
    averaged = multiplicity[member] > 1
    if space.name == "corners":
        # A class keeps its average if no corner ties its subdomains together, as between strips.
        averaged &= is_corner | reinforced | ~_under_a_corner(interface.sharing[member], is_corner)
    if not space.corners:
        averaged &= reinforced | ~is_corner | _next_to_a_faceless(interface, multiplicity)[member]
    averaged |= stranded[member]
    x = cells.coordinates[interface.nodes]
    is_face = (multiplicity if space.rotations else sides)[member] == 2
    moments = np.where(is_face, space.dimension - 1, 1) * (space.name == "moments")
    weights = ClassWeights(node_class, sizes, averaged)
    moments, one = np.where(reinforced, x.shape[1], moments), np.ones(len(sizes), int)
    if len(components) == 1:
        weights.add(x, moments)
    else:
        for component in components[1:]:
            weights.add(1.0 * component[:, None], one)
        for component in components:
            weights.add((x - x[member][node_class]) * component[:, None], moments)
    for flux in space.fluxes:
        weights.add(flux, np.maximum(multiplicity[member] - 1, 1))
    for motion in *space.motions.T, *space.adaptive:
        weights.add(motion[:, None], one)

    # Number the classes and constraints, and hand each owner's decisions to the other ranks.
    owned_classes = int(mine[member].sum())
    first, comm = offsets(weights.counts), exchange.comm
    owned = int(first[owned_classes])
    order = np.argsort(node_class, kind="stable")
    place = np.empty_like(order)
    place[order] = places_in_runs(sizes)
    place = exchange.combine(place * mine)
    decided = np.column_stack([(comm.exscan(owned_classes) or 0) + np.arange(len(sizes)), sizes,
                               (comm.exscan(owned) or 0) + first[:-1], weights.counts, is_corner])
    numbers, sizes, first, counts, is_corner = exchange.combine(
        decided.astype(np.int64)[node_class] * mine[:, None])[member].T
    table = weights.table(comm.allreduce(int(weights.counts.max(initial=1)), MPI.MAX))
    ghosts = slice(owned_classes, None)
    constraints = Constraints(
        node_class, offsets(counts), exchange.combine(table * mine[:, None]),
        Exchange(comm, owned, ranges(first[ghosts], counts[ghosts])),
        Classes(sizes, place, Exchange(comm, owned_classes, numbers[ghosts])))
    return constraints, is_corner[node_class] > 0


def mean_constraints(interface: Interface) -> Constraints:
    """For balancing Neumann–Neumann: one constraint a subdomain, the sum over its interface.

    It splits the constants off S_i.
    """
    nodes = len(interface.nodes)
    return Constraints(np.zeros(nodes, int), np.array([0, 1]), np.ones((nodes, 1)))


def _next_to_a_faceless(interface: Interface, multiplicity: Indices) -> Mask:
    """For each interface node, whether one of its subdomains has no face."""
    own = interface.sharing - interface.first_subdomain
    own = np.where((own >= 0) & (own < interface.subdomains), own, interface.subdomains)
    faceless = np.bincount(own[multiplicity == 2].ravel(), minlength=interface.subdomains + 1) == 0
    faceless[-1] = False  # It stands for the subdomains of other ranks.
    return interface.exchange.combine(faceless[own].any(axis=1).astype(np.int32), MPI.MAX) > 0


def _under_a_corner(sharing: Indices, is_corner: Mask) -> Mask:
    """For each class, whether all of its sharers have one corner in common."""
    classes, places = np.nonzero(sharing >= 0)
    incidence = sparse.csr_array((np.ones(len(classes)), (classes, sharing[classes, places])),
                                 (len(sharing), sharing.max(initial=0) + 1))
    common = (incidence @ incidence[np.flatnonzero(is_corner)].T).tocoo()
    tied = np.zeros(len(sharing), bool)
    tied[common.row[common.data == (sharing >= 0).sum(axis=1)[common.row]]] = True
    return tied
