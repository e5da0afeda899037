"""The θ-average or the time derivative of each step, as a map from the states y₀, y₁, …"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fd_bddc.common.arrays import Floats


@dataclass(frozen=True, eq=False)
class Mixture:
    """The map that gives now[n] yₙ₊₁ + before[n] yₙ for each step n.

    For the cost at the end, `now` has one entry, and the map gives that times the last state.
    """

    now: Floats
    before: Floats
    steps: int

    def of(self, start: Floats | None, states: Floats | None) -> Floats:
        """Apply the map to y₀ and the later `states`, of which one may be None for zero.

        The result may be a view of `states`.
        """
        if states is None:
            assert start is not None
            result = np.full((len(self.now), len(start)), 0.0)
        elif not self.before.any() and (self.now == 1).all():
            return states[-len(self.now):]
        else:
            result = self.now[:, None] * states
            for row, factor, state in zip(result[1:], self.before[1:], states, strict=False):
                row += factor * state
        if start is not None:
            result[0] += self.before[0] * start
        return result

    def add_transpose(self, weights: Floats, values: Floats,
                      states: Floats | None) -> tuple[Floats, Floats]:
        """Apply the transposed map to `values`, each row times its weight.

        Returns the part for y₀, and `states` with the part for the later states added. None stands
        for zero. It overwrites `values` and `states`.
        """
        start, now, before = (self.before[0] * weights[0] * values[0], self.now * weights,
                              np.append(self.before[1:] * weights[1:], 0))
        for n, row in enumerate(values):
            row *= now[n]
            if before[n]:
                row += before[n] * values[n + 1]
        if states is None and len(values) == self.steps:
            return start, values
        states = np.full((self.steps, len(start)), 0.0) if states is None else states
        states[-len(values):] += values
        return start, states

    def matrix(self) -> sparse.csr_array:
        """The map as a matrix, with a row for each step and a column for each of y₀, y₁, …"""
        first = self.steps - len(self.now)
        return sparse.diags_array([self.before, self.now], offsets=[first, first + 1],
                                  shape=(len(self.now), self.steps + 1)).tocsr()
