"""Tests a derivative by finite differences, with no knowledge of units or of smoothness."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats

# A difference that meets the prediction to this share of its size confirms it.
_TOLERANCE = 5e-6
# Each step tried is `_RATIO` times its neighbour. There are at most `_STEPS` of them above the
# first, and as many below.
_RATIO, _STEPS = 16, 24
# Round-off stays below this share of a sum of many terms, or of the point.
_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Change:
    """How a step changes the Lagrangian J + Σᵢ pᵢ Fᵢ."""

    objective: float
    terms: Floats
    """The change of each of the rank's pᵢ Fᵢ."""
    predicted: float
    """The derivative under test, times the step."""


@dataclass(frozen=True)
class _Difference:
    """A finite difference of the Lagrangian, compared with its prediction."""

    error: float
    """The change less its prediction."""
    size: float
    """The size of the parts of the change, which cancel at an optimum."""
    bend: float = 0.0
    """The size of the part of the change that is even in the step, and so due to curvature."""

    @classmethod
    def of(cls, comm: MPI.Comm, forward: Change, backward: Change | None = None) -> "_Difference":
        """A one-sided difference, or a central one if the `backward` change is given too."""
        objective, terms, predicted, bend = forward.objective, forward.terms, forward.predicted, 0.0
        if backward:
            objective, terms = (objective - backward.objective) / 2, (terms - backward.terms) / 2
            predicted = (predicted - backward.predicted) / 2
            bend = (abs(forward.objective + backward.objective)
                    + comm.allreduce(abs(forward.terms + backward.terms).sum())) / 2
        total, squares = comm.allreduce(np.array([terms.sum(), terms @ terms]))
        size = abs(objective) + abs(total) + squares ** 0.5
        return cls(objective + total - predicted, size, bend)

    @property
    def confirms(self) -> bool:
        return abs(self.error) < _TOLERANCE * self.size < np.inf


def confirms(comm: MPI.Comm, change: Change, largest_size: float) -> bool:
    """Whether one step meets its prediction. If it does not, that proves nothing. Collective.

    The error is measured against the size of the change's parts, but at most `largest_size`.
    """
    found = _Difference.of(comm, change)
    return _Difference(found.error, min(found.size, largest_size)).confirms


def slope_error(comm: MPI.Comm, change: Callable[[float], Change], first: float, point: float,
                value: float) -> float:
    """The relative error of a derivative if differences show that it is wrong, and else 0.

    `change` gives the `Change` for a step. Larger and smaller steps than `first` are tried, until
    one confirms the derivative. Usually the first does. If none does, that proves nothing yet,
    since curvature spoils large steps and round-off small ones. But both errors vary with the step,
    while a wrong derivative has the same relative error for three steps in a row.

    `point` is the size of the point, in the units of a step, and `value` that of the Lagrangian's
    terms there. They tell the round-off. Collective.
    """
    found: dict[int, _Difference] = {}
    waiting = [0]
    while waiting:
        step = first * float(_RATIO) ** (rung := waiting.pop(0))
        if _Difference.of(comm, forward := change(step)).confirms:
            return 0.0
        found[rung] = last = _Difference.of(comm, forward, change(-step))
        if last.confirms:
            return 0.0
        # Larger steps are of no use once the slope's effect drowns in the curvature's, nor smaller
        # ones once it drowns in round-off.
        if 0 <= rung < _STEPS and last.bend <= 1e6 * (last.size + _ROUND_OFF * value) < np.inf:
            waiting.append(rung + 1)
        if -_STEPS < rung <= 0 and not (last.size <= _ROUND_OFF * value
                                        or step < _ROUND_OFF * point):
            waiting.append(rung - 1)

    for rung in sorted(found)[2:]:
        large, middle, small = (found[rung - i] for i in range(3))
        steady = all(abs(other.error * scale - large.error) < abs(large.error) / 10
                     for other, scale in ((middle, _RATIO), (small, _RATIO ** 2)))
        # On a kink the derivative may be that of either side. There the bend is linear in the step.
        kink = abs(_RATIO ** 2 * middle.bend - large.bend) / (_RATIO - 1)
        noise = _ROUND_OFF * (value + large.bend * point / (first * float(_RATIO) ** rung))
        if steady and abs(large.error) > 2 * kink + noise:
            return abs(large.error) / max(large.size, abs(large.error))
    return 0.0
