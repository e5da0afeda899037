"""Arranges a form's continuous unknowns as nodes that all have the same number of fields."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Indices, interleave
from fd_bddc.substructuring.exchange import Exchange


@dataclass(frozen=True)
class Group:
    """The nodes that lie at the nodes of one Firedrake space, such as all the velocity's."""

    space: Space
    members: list[int]
    """The positions in the form's mixed space of the spaces that give these nodes their fields."""
    copies: int
    """How many of them lie at each node of `space`: one, or one for each component."""
    owned: slice
    ghosts: slice

    def numbers(self, nodes: Indices) -> Indices:
        """Our numbers for some nodes of `space`. The last axis grows by the factor `copies`."""
        if self.copies == 1 and self.owned.start == 0 and self.ghosts.start == self.owned.stop:
            return nodes
        places = interleave(nodes, self.copies) + self.owned.start
        places[places >= self.owned.stop] += self.ghosts.start - self.owned.stop
        return places


class Nodes:
    """The rank's nodes: the owned ones of each group in turn, and then their ghosts.

    If all spaces have the same degree, the nodes are theirs, and each component is a field.
    Otherwise a node is one component at one place, and has one field. It has two if the spaces
    come in equal pairs, as those of a state and its adjoint do.
    """

    def __init__(self, spaces: Mapping[int, Space]) -> None:
        """`spaces` are the continuous ones, by their places in the form's mixed space."""
        first = next(iter(spaces.values()))
        comm = first.mesh().comm
        #: Whether a node is one component.
        self.scalar = not all(_firedrake.same_nodes(V, first) for V in spaces.values())
        members = _paired(spaces) if self.scalar else [list(spaces)]
        leaders = [spaces[indices[0]] for indices in members]
        copies = [V.block_size if self.scalar else 1 for V in leaders]
        exchanges = [Exchange(comm, _firedrake.owned_nodes(V), _firedrake.ghost_numbers(V))
                     for V in leaders]
        sizes = np.array([(e.owned, e.size - e.owned) for e in exchanges]).T * copies
        ends = np.cumsum(sizes).reshape(2, -1)
        self.groups = [Group(leaders[k], members[k], copies[k],
                             *map(slice, (ends - sizes)[:, k].tolist(), ends[:, k].tolist()))
                       for k in range(len(members))]

        self._places: dict[int, tuple[Group, slice]] = {}
        for group in self.groups:
            #: The fields at a node.
            self.count = 0
            for i in group.members:
                width = spaces[i].block_size // group.copies
                self._places[i] = group, slice(self.count, self.count + width)
                self.count += width
        self.exchange = self._joined(exchanges) if self.scalar else exchanges[0]

    def place(self, space: int) -> tuple[Group, slice]:
        """The nodes and the fields that hold the unknowns of one of the form's spaces."""
        return self._places[space]

    def in_cells(self) -> Indices:
        """The nodes of each owned cell, group by group."""
        tables = [group.numbers(_firedrake.cell_nodes(group.space)) for group in self.groups]
        return np.hstack(tables) if self.scalar else tables[0]

    def group_in_cell(self) -> Indices:
        """The group of each column of `in_cells`."""
        return np.repeat(np.arange(len(self.groups)), [
            _firedrake.cell_nodes(group.space).shape[1] * group.copies for group in self.groups])

    def spread(self, values_on: Callable[[Space], np.ndarray]) -> np.ndarray:
        """Values at the nodes, from those at the nodes of each group's space, with its ghosts."""
        parts = [values_on(group.space) for group in self.groups]
        if not self.scalar:
            return parts[0]
        return self._in_order([np.repeat(part, group.copies, axis=0)
                               for group, part in zip(self.groups, parts, strict=True)])

    def identify(self, nodes: Indices) -> tuple[Indices, Indices]:
        """The group of each of some nodes, and which of the group's components it is."""
        starts = np.array([group.owned.start for group in self.groups]
                          + [group.ghosts.start for group in self.groups])
        run = np.searchsorted(starts, nodes, side="right") - 1
        number = run % len(self.groups)
        copies = np.array([group.copies for group in self.groups])
        return number, (nodes - starts[run]) % copies[number]

    def _in_order(self, parts: list[np.ndarray]) -> np.ndarray:
        """Join an array for each group: the owned rows of all groups, and then the ghosts' rows."""
        pairs = [np.split(part, [group.owned.stop - group.owned.start])
                 for group, part in zip(self.groups, parts, strict=True)]
        return np.concatenate([pair[ghosts] for ghosts in (0, 1) for pair in pairs])

    def _joined(self, exchanges: list[Exchange]) -> Exchange:
        """One exchange for the nodes of all groups, from those of the groups' spaces."""
        comm, owned = exchanges[0].comm, self.groups[-1].owned.stop
        first, ghosts = comm.exscan(owned) or 0, []
        for group, exchange in zip(self.groups, exchanges, strict=True):
            numbers = first + group.owned.start + group.copies * np.arange(exchange.size)
            ghosts.append((exchange.broadcast(numbers)[exchange.owned:, None]
                           + np.arange(group.copies)).ravel())
        return Exchange(comm, owned, np.concatenate(ghosts))


def _paired(spaces: Mapping[int, Space]) -> list[list[int]]:
    """The `members` of each group: pairs of equal spaces if all have a partner, else single ones.

    Spaces with more nodes in a cell come first.
    """
    equal: dict[object, list[int]] = {}
    for i in sorted(spaces, key=lambda i: -_firedrake.cell_nodes(spaces[i]).shape[1]):
        equal.setdefault(spaces[i].ufl_element(), []).append(i)
    if any(len(same) % 2 for same in equal.values()):
        return [[i] for same in equal.values() for i in same]
    return [[same[k], same[k + len(same) // 2]]
            for same in equal.values() for k in range(len(same) // 2)]
