"""Tests a derivative by finite differences, without knowing the units or how smooth things are."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats

# A difference that meets the prediction to this share of its size confirms it.
_TOLERANCE = 5e-6
# Each step is this many times the one before. There are at most so many above the first, and below.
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
    error: float
    """What the change exceeds the prediction by."""
    size: float
    """The size of the parts of the change, which cancel at an optimum."""
    bend: float = 0.0
    """The size of the part that is even in the step."""

    @classmethod
    def of(cls, comm: MPI.Comm, forward: Change, backward: Change | None = None) -> "_Difference":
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
    """Whether one step meets its prediction. If it does not, that proves nothing. Collective."""
    found = _Difference.of(comm, change)
    return _Difference(found.error, min(found.size, largest_size)).confirms


def slope_error(comm: MPI.Comm, change: Callable[[float], Change], first: float, point: float,
                value: float) -> float:
    """The relative error of a derivative if differences show that it is wrong, and else 0.

    Steps go up and down from `first`, until one confirms the derivative. Usually the first does.
    If none does, that proves nothing yet: the error of a difference grows with the step where it
    comes from curvature, and falls where it comes from round-off. But that of a wrong derivative
    is the same for three steps in a row. `point` and `value` are the sizes of the point, in steps,
    and of the Lagrangian's terms there. Collective.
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
        # Larger steps are no use once the odd part drowns in the even, nor smaller ones once it
        # drowns in round-off.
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
