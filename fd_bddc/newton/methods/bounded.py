"""A pointwise variable that the interior-point method keeps strictly between its bounds."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats, Mask, Values
from fd_bddc.native import Library

#: An *aim* says what a step should make of each product of a slack and its dual, over what that is
#: now. This one stands for zeros.
NO_GAP = np.empty((0, 0))


def bound_kernels(comm: MPI.Comm) -> Library:
    """The functions of ``bounded.cpp``. Collective."""
    return Library(Path(__file__).with_name("bounded.cpp"), comm, "interior-point loops")


@dataclass(frozen=True, eq=False)
class Bounded:
    """The variable v. Arrays with two axes have a row for each side on which it has any bound."""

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
    """That domain's size. Each product of a slack and its dual aims at the gap over this."""
    count: float
    """How many bounds the rank has, with each counted as its share of the domain."""

    @classmethod
    def centred(cls, kernels: Library, near: Values, margin: Values, lower: Values, upper: Values,
                weights: Floats, volume: float, gap: float) -> "Bounded":
        """As near to a value as a margin from the bounds allows, and with all products equal."""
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
        """The barrier's second derivative."""
        return (self.dual / self.slack).sum(axis=0)

    @property
    def gap(self) -> float:
        """The integral of the products."""
        return float(np.einsum("kn,kn,n", self.slack, self.dual, self.weights))

    def push(self, aim: Floats) -> Values:
        """The force of the bounds on v, if it stayed and the aim were reached."""
        return 0.0 if aim is NO_GAP else np.einsum("kn,kn->n", self._forces, aim)

    @cached_property
    def _forces(self) -> Floats:
        return self.signs[:, None] * self.dual


class Change:
    """Moves a variable by a step, and its duals so that to first order the aim is reached."""

    def __init__(self, start: Bounded, step: Floats, aim: Floats) -> None:
        self.step, self._start, self._kernels = step, start, start.kernels
        self._arrays = start.signs, start.slack, start.dual, step, aim

    @property
    def rate(self) -> float:
        """The inverse of the length at which it takes a slack or a dual to zero."""
        return -self._kernels.least_change(*self._arrays)

    def gap(self, length: float) -> float:
        """`Bounded.gap` at this length."""
        return self._kernels.sum_products(*self._arrays, length, self._start.weights)

    def corrected_aim(self, length: float, gap: float) -> Floats:
        """The aim for this gap, allowing for the second-order term of a step of this length."""
        aim = np.empty_like(self._start.dual)
        self._kernels.correct_aim(*self._arrays, length, gap / self._start.volume, aim)
        return aim

    def centred_aim(self, length: float, low: float, high: float) -> Floats:
        """Its aim, mended where the gap at this length would lie outside [low, high]."""
        aim, volume = np.empty_like(self._start.dual), self._start.volume
        self._kernels.centre_aim(*self._arrays, length, low / volume, high / volume, aim)
        return aim

    def at(self, length: float) -> Bounded:
        slack, dual = np.empty((2, *self._start.dual.shape))
        self._kernels.advance(*self._arrays, length, slack, dual)
        return replace(self._start, value=self._start.value + length * self.step, slack=slack,
                       dual=dual)
