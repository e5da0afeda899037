"""A pointwise variable that the interior-point method keeps strictly between its bounds."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats, Mask, Values
from fd_bddc.native import Library

#: An *aim* gives, for each bound, the product of slack and dual that a step should reach, as a
#: multiple of the present product. This one stands for all zeros, which is the predictor's aim.
NO_GAP = np.empty((0, 0))


def bound_kernels(comm: MPI.Comm) -> Library:
    """The functions of ``bounded.cpp``. Collective."""
    return Library(Path(__file__).with_name("bounded.cpp"), comm, "interior-point loops")


@dataclass(frozen=True, eq=False)
class Bounded:
    """A variable v, with the slack and the dual of each of its bounds.

    A *side* is the lower or the upper one. Arrays with two axes have a row for each side on which v
    has any bound.
    """

    kernels: Library
    value: Floats
    signs: Floats
    """For each row, 1 if its bounds are lower ones, and −1 if upper."""
    slack: Floats
    """The distance from each bound, which is 1 where there is none."""
    dual: Floats
    """The multiplier of each bound, per unit of the variable's domain. It is 0 if there is none."""
    free: Mask
    """Where the two bounds differ, so that v can move."""
    weights: Floats
    """The size of each point's part of the domain."""
    volume: float
    """The size of the variable's domain. Each slack times its dual aims at the gap over this."""
    count: float
    """The rank's number of bounds, each weighted by its point's share of the domain."""

    @classmethod
    def centred(cls, kernels: Library, near: Values, margin: Values, lower: Values, upper: Values,
                weights: Floats, volume: float, gap: float) -> "Bounded":
        """A variable on the central path: each slack times its dual is `gap` over `volume`.

        Its value is `near`, clipped so that it keeps the `margin` from both bounds.
        """
        lower, upper, _ = np.broadcast_arrays(lower, upper, weights)
        free, margin = upper > lower, np.minimum(margin, (upper - lower) / 2)
        value = np.clip(near, lower + margin, upper - margin)
        bounded = np.isfinite([lower, upper]) & free
        slack = np.where(bounded, np.maximum([value - lower, upper - value], margin), 1)
        dual, sides = bounded * (gap / volume) / slack, bounded.any(axis=1)
        return cls(kernels, value, np.array([1.0, -1.0])[sides], slack[sides], dual[sides], free,
                   weights, volume, float(bounded.sum(axis=0) @ weights / volume))

    @cached_property
    def resistance(self) -> Floats:
        """Σ dual/slack over the sides: the barrier's second derivative in v."""
        return (self.dual / self.slack).sum(axis=0)

    @property
    def gap(self) -> float:
        """The rank's integral of slack times dual, summed over the sides."""
        return float(np.einsum("kn,kn,n", self.slack, self.dual, self.weights))

    def push(self, aim: Floats) -> Values:
        """The force of the bounds on v, if the duals alone moved to reach the aim.

        The force is the dual of the lower bound less that of the upper.
        """
        return 0.0 if aim is NO_GAP else np.einsum("kn,kn->n", self._forces, aim)

    @cached_property
    def _forces(self) -> Floats:
        return self.signs[:, None] * self.dual


class BoundedChange:
    """A step of a `Bounded` variable, and the step of its duals that goes with it.

    The duals move so that, to first order, the products of slacks and duals reach the aim.
    """

    def __init__(self, start: Bounded, step: Floats, aim: Floats) -> None:
        self.step, self._start, self._kernels = step, start, start.kernels
        self._arrays = start.signs, start.slack, start.dual, step, aim

    @property
    def rate(self) -> float:
        """One over the length at which the first slack or dual reaches zero, or 0 if none falls."""
        return -self._kernels.least_change(*self._arrays)

    def gap(self, length: float) -> float:
        """`Bounded.gap` after a step of this length."""
        return self._kernels.sum_products(*self._arrays, length, self._start.weights)

    def corrected_aim(self, length: float, gap: float) -> Floats:
        """Mehrotra's aim for a `gap`: it cancels the second-order term of a step this long."""
        aim = np.empty_like(self._start.dual)
        self._kernels.correct_aim(*self._arrays, length, gap / self._start.volume, aim)
        return aim

    def centred_aim(self, length: float, low: float, high: float) -> Floats:
        """Gondzio's aim: this one, corrected where a product would leave a range.

        The products are those after a step of this length, and the range is that of the gaps from
        `low` to `high`.
        """
        aim, volume = np.empty_like(self._start.dual), self._start.volume
        self._kernels.centre_aim(*self._arrays, length, low / volume, high / volume, aim)
        return aim

    def at(self, length: float) -> Bounded:
        """The variable after a step of this length."""
        slack, dual = np.empty((2, *self._start.dual.shape))
        self._kernels.advance(*self._arrays, length, slack, dual)
        return replace(self._start, value=self._start.value + length * self.step, slack=slack,
                       dual=dual)
