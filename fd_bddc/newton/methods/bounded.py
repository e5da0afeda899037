"""A pointwise variable that the interior-point method keeps strictly between its bounds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fd_bddc.common.arrays import Floats, Indices, Mask, Values


@dataclass(frozen=True, eq=False)
class Change:
    """A step in a `Bounded` variable. Those of slacks and duals are relative to these."""

    value: Floats
    slack: Floats
    dual: Floats

    @property
    def rate(self) -> float:
        """The inverse of the length at which it takes a slack or a dual to zero."""
        return -min(self.slack.min(initial=0), self.dual.min(initial=0))


@dataclass(frozen=True, eq=False)
class Bounded:
    """The variable v. Arrays with two axes have a row for each side on which it has any bound.

    An *aim* is what a step should make of the `products`, over what they are. It is zero where
    there is no bound.
    """

    value: Floats
    slack: Floats
    """The distance from each bound, which is 1 where there is none."""
    dual: Floats
    """The multiplier of each bound, per unit of the variable's domain."""
    signs: Indices
    """1 at a lower bound, −1 at an upper one, and 0 where there is none."""
    free: Mask
    """Where the two bounds differ, so that v can move."""
    weights: Floats
    """The share of its domain that each point has."""
    volume: float
    """That domain's size. Each product of a slack and its dual aims at the gap over this."""
    count: float
    """The sum of the weights of all bounds."""

    @classmethod
    def centred(cls, near: Values, margin: Values, lower: Values, upper: Values, weights: Floats,
                volume: float, gap: float) -> "Bounded":
        """As near to a value as a margin from the bounds allows, and with all products equal."""
        lower, upper, _ = np.broadcast_arrays(lower, upper, weights)
        free, margin = upper > lower, np.minimum(margin, (upper - lower) / 2)
        value = np.clip(near, lower + margin, upper - margin)
        bounded = np.isfinite([lower, upper]) & free
        slack = np.where(bounded, np.maximum([value - lower, upper - value], margin), 1)
        dual, sides = bounded * (gap / volume) / slack, bounded.any(axis=1)
        signs = bounded * np.array([[1], [-1]], np.int8)
        return cls(value, slack[sides], dual[sides], signs[sides], free, weights / volume, volume,
                   float(bounded.sum(axis=0) @ weights / volume))

    @cached_property
    def resistance(self) -> Floats:
        """The barrier's second derivative."""
        return (self.dual / self.slack).sum(axis=0)

    @cached_property
    def products(self) -> Floats:
        """The gap at each bound."""
        return self.volume * self.slack * self.dual

    def products_after(self, change: Change, length: float) -> Floats:
        products = _scaled(self.products, change.slack, length)
        return _scaled(products, change.dual, length)

    def aim(self, products: Values) -> Floats:
        """The aim for these products."""
        return products * self._inverse_products

    def push(self, aim: Values) -> Values:
        """The force of the bounds on v, if it stayed and the aim were reached."""
        return np.einsum("kn,kn->n", self._forces, aim) if np.ndim(aim) else 0.0

    def change(self, step: Floats, aim: Values) -> Change:
        """That which moves v by the step, and to first order reaches the aim."""
        slack = self._nearness * step
        dual = aim - slack
        dual -= self._bounded
        return Change(step, slack, dual)

    def plus(self, change: Change, length: float) -> "Bounded":
        return replace(self, value=self.value + length * change.value,
                       slack=_scaled(self.slack, change.slack, length),
                       dual=_scaled(self.dual, change.dual, length))

    @cached_property
    def _bounded(self) -> Mask | float:
        return 1.0 if self.signs.all() else self.signs != 0

    @cached_property
    def _nearness(self) -> Floats:
        return self.signs / self.slack

    @cached_property
    def _forces(self) -> Floats:
        return self.signs * self.dual

    @cached_property
    def _inverse_products(self) -> Floats:
        return np.divide(1, self.products, np.zeros_like(self.slack), where=self.signs != 0)


def _scaled(values: Floats, relative_change: Floats, length: float) -> Floats:
    """values (1 + length relative_change), with one new array in place of three."""
    result = length * relative_change
    result += 1
    result *= values
    return result
