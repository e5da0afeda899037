"""A pointwise variable that the interior-point method keeps strictly between its bounds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fd_bddc.common.arrays import Floats, Mask, Values

_SIDES = np.array([[1], [-1]])


@dataclass(frozen=True, eq=False)
class Bounded:
    """The variable v, or a step in it. Rows 0 and 1 belong to the lower and the upper bound."""

    value: Floats
    slack: Floats
    """The distance from each bound, which is 1 where there is none."""
    dual: Floats
    """The multiplier of each bound, per unit of the variable's domain."""
    bounded: Mask
    """Where there is a bound."""
    free: Mask
    """Where the two bounds differ, so that v can move."""
    weights: Floats
    """The share of its domain that each point has."""
    volume: float
    """That domain's size. Each product of a slack and its dual aims at the gap over this."""

    @classmethod
    def centred(cls, near: Values, margin: Values, lower: Values, upper: Values, weights: Floats,
                volume: float, gap: float) -> "Bounded":
        """As near to a value as a margin from the bounds allows, and with all products equal."""
        lower, upper, _ = np.broadcast_arrays(lower, upper, weights)
        free, margin = upper > lower, np.minimum(margin, (upper - lower) / 2)
        value = np.clip(near, lower + margin, upper - margin)
        bounded = np.isfinite([lower, upper]) & free
        slack = np.where(bounded, np.maximum([value - lower, upper - value], margin), 1)
        return cls(value, slack, bounded * (gap / volume) / slack, bounded, free, weights / volume,
                   volume)

    @cached_property
    def resistance(self) -> Floats:
        """The barrier's second derivative."""
        return (self.dual / self.slack).sum(axis=0)

    @property
    def products(self) -> Floats:
        """The gap at each bound."""
        return self.volume * self.slack * self.dual

    def push(self, goal: Values) -> Floats:
        """The force of the bounds on v, if it stayed and their `products` were the goal."""
        return (_SIDES * self.bounded * goal / self.slack).sum(axis=0) / self.volume

    def step(self, change: Floats, goal: Values) -> "Bounded":
        """The step that changes v so, and to first order brings the `products` to the goal."""
        slack = _SIDES * self.bounded * change
        dual = (self.bounded * goal / self.volume - self.dual * slack) / self.slack - self.dual
        return replace(self, value=change, slack=slack, dual=dual)

    def rate(self, step: "Bounded") -> float:
        """The inverse of the length at which a step takes a slack or a dual to zero."""
        return -min((step.slack / self.slack).min(initial=0),
                    (step.dual / (self.dual + ~self.bounded)).min(initial=0))

    def plus(self, step: "Bounded", length: float) -> "Bounded":
        return replace(self, **{name: getattr(self, name) + length * getattr(step, name)
                                for name in ("value", "slack", "dual")})
