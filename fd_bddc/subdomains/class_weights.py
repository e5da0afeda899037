"""Gram–Schmidt on all interface classes at once, which gives the weights of their constraints."""

import numpy as np

from fd_bddc.common.arrays import Floats, Indices, Mask

# A function gives no new weight if too little is left once the earlier weights are taken out. In
# squares, that is below the first fraction of its variation on the class, or below the second of
# its size, where round-off lies.
_DEPENDENT, _ROUND_OFF = 1e-8, 1e-24


class ClassWeights:
    """Orthogonal weights on each class. The first is the average, on the classes `averaged`.

    The other classes get no weights. `sizes` counts the nodes of each class.
    """

    def __init__(self, node_class: Indices, sizes: Indices, averaged: Mask) -> None:
        self._node_class, self._sizes = node_class, sizes
        #: How many weights each class has.
        self.counts = averaged.astype(int)
        # Column j holds the j-th weight of each class, with the squared norm 1 / size, or zeros.
        self._columns: list[Floats] = [(averaged / sizes)[node_class]]

    def add(self, functions: Floats, most: Indices) -> None:
        """Make new weights from `functions`, which has a row for each node and a column for each.

        Class c gets up to ``most[c]``, first from the functions that vary most on it.
        """
        node_class = self._node_class
        floor = _ROUND_OFF * sum(self._sum(f * f) for f in functions.T)
        if not most.any():
            return
        # Twice, since the mean may be far larger than the rest.
        candidates = [self._without(self._columns[:1] * 2, f) for f in functions.T]
        floor = floor + _DEPENDENT * sum(self._sum(c * c) for c in candidates)
        candidates = [self._without(self._columns[1:], c) for c in candidates]
        for step in range(most.max()):
            # The bias breaks ties alike in translated classes.
            squares = np.array([self._sum(c * c) for c in candidates])
            best = (squares * (1 - 1e-6 * np.arange(len(squares)))[:, None]).argmax(axis=0)
            square = squares[best, np.arange(len(best))]
            usable = ((step < most) & (square > floor) & (self.counts > 0)
                      & (self.counts < self._sizes))
            scale = usable / np.sqrt(np.where(usable, square * self._sizes, 1))
            weight = np.choose(best[node_class], candidates) * scale[node_class]
            self._append(weight, usable)
            if step + 1 < most.max():
                candidates = [self._without([weight], c) for c in candidates]

    def table(self, width: int) -> Floats:
        """The weights, with a row for each node."""
        table = np.zeros((len(self._node_class), width))
        table[:, :len(self._columns)] = np.transpose(self._columns)
        return table

    def _append(self, weight: Floats, usable: Mask) -> None:
        """Put a new weight into the next free column of each class that is `usable`."""
        for place in np.unique(self.counts[usable]):
            if place == len(self._columns):
                self._columns.append(np.zeros_like(weight))
            self._columns[place] += weight * (self.counts == place)[self._node_class]
        self.counts += usable

    def _without(self, weights: list[Floats], values: Floats) -> Floats:
        """The values, less their projections on these weights within each class."""
        for weight in weights:
            values = values - weight * (self._sizes * self._sum(weight * values))[self._node_class]
        return values

    def _sum(self, values: Floats) -> Floats:
        return np.bincount(self._node_class, values, len(self._sizes)).astype(float, copy=False)
