"""Numbers the unknowns of the stacked vector x, which the `terms` read, across all ranks."""

import firedrake as fd
import numpy as np

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Indices
from fd_bddc.problems.controls import Controls


class Stacking:
    """A rank's part of x holds its unknowns of the state, the adjoint and the controls."""

    def __init__(self, V: Space, controls: Controls) -> None:
        self.comm, self.controls = V.comm, controls
        #: The spaces of the state, the adjoint and each field control.
        self.spaces = [V, V, *(place.space for place in controls.fields)]
        states = sum(_firedrake.owned_nodes(field) * field.block_size for field in V)
        self.size = 2 * states + controls.size
        first = self.comm.exscan(self.size) or 0
        entries = [controls.entries[place] for place in controls.fields]
        #: For each of the `spaces`, the global indices of the rank's own unknowns.
        self.own = [range(first, first + states), range(first + states, first + 2 * states),
                    *(range(first + 2 * states + part.start, first + 2 * states + part.stop)
                      for part in entries)]
        self.first_number: int = self.comm.bcast(2 * states + controls.number_entries.start)

    def in_cells(self, index: int, cells: Indices) -> Indices:
        """The global indices of a space's unknowns in some cells, in an element matrix's order."""
        numbers, own = fd.Function(self.spaces[index]), self.own[index]
        _firedrake.set_values(numbers, np.arange(own.start, own.stop))
        return _firedrake.values_in_cells(numbers, cells).astype(int)
