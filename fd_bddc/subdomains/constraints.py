"""Chooses the primal constraints of each interface class."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fd_bddc.common.arrays import Floats, Indices, Mask, offsets, ranges
from fd_bddc.common.events import event
from fd_bddc.subdomains.class_weights import ClassWeights
from fd_bddc.subdomains.interface import find_classes
from fd_bddc.substructuring.exchange import Exchange
from fd_bddc.substructuring.layout import Cells, Classes, Constraints, Interface


class Reinforcement(IntEnum):
    """What is added at a node because the constraints there have proved too few."""

    NONE = 0
    ALL_MOMENTS = 1
    """Its class gets the average, and the first moment in every direction."""
    OWN_VALUE = 2
    """It is primal by itself."""


@dataclass(frozen=True)
class PrimalSpace:
    """The constraints that are asked for. Arrays have a row for each interface node."""

    name: str
    """A value of ``fd_bddc_primal``."""
    dimension: int
    on_boundary: Mask
    """The nodes for which the outside counts as one more sharer."""
    corners: bool
    """False leaves them out, where the faces hold the subdomains together."""
    rotations: bool
    """Whether the fields may be displacements, whose rotations each face must then control."""
    motions: Floats
    """A column for each further function that the constraints must see."""
    reinforcement: Indices
    groups: Indices
    """Nodes of different groups, such as velocities and pressures, are in different classes."""
    components: Indices
    """Which component of its group each node is. One class holds them all."""
    fluxes: list[Floats]
    """For each pressure, the weights of the net flux out of each of a node's sharers."""
    adaptive: tuple[Floats, ...] = ()
    """Weights that an eigenproblem has asked for, on the rank that owns their class."""
    held: Mask | np.bool_ = np.False_
    """The nodes at which a bound holds the state. Each is primal by itself."""

    @classmethod
    def plain(cls, name: str, dimension: int, nodes: int) -> "PrimalSpace":
        """The space on so many interface nodes, of which nothing else is known."""
        zeros = np.zeros(nodes, np.int32)
        return cls(name, dimension, on_boundary=zeros > 0, corners=True, rotations=True,
                   motions=np.empty((nodes, 0)), reinforcement=zeros, groups=zeros,
                   components=zeros, fluxes=[])


@event("BDDCConstraints")
def primal_constraints(cells: Cells, interface: Interface,
                       space: PrimalSpace) -> tuple[Constraints, Mask]:
    """The constraints, and which interface nodes are corners."""
    exchange = interface.exchange
    multiplicity = (interface.sharing >= 0).sum(axis=1)
    sides = multiplicity + space.on_boundary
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

    owned_classes = int(mine[member].sum())
    first, comm = offsets(weights.counts), exchange.comm
    owned = int(first[owned_classes])
    order = np.argsort(node_class, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - offsets(sizes)[node_class[order]]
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
    """One constraint a subdomain, its interface's sum. It splits the constants off S_i."""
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
